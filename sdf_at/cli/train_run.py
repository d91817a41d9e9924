"""From the arguments of `sdf-at train` to a finished run."""

import argparse
import logging
import signal
import sys
import time
import warnings
from pathlib import Path

from lightning.pytorch.utilities.exceptions import SIGTERMException

from sdf_at._core.errors import InputError
from sdf_at.cli.config_files import parse_config, read_layers
from sdf_at.cli.layers import FileLayer, joined_flags, keys_and_values
from sdf_at.cli.setting_errors import explained
from sdf_at.cli.train_help import keys_under
from sdf_at.cli.train_parser import dump
from sdf_at.cli.train_settings import parser_for, resolve
from sdf_at.runs.train import Resumed, assemble, has_config

_EXPECTED_WARNINGS = (
    # Lightning's advice on things that a run does on purpose.
    ".*is smaller than the logging interval",
    ".*LeafSpec.*is deprecated",
    ".*module.s. in eval mode at the start of training",
    ".*it is recommended to use .Trainer.devices=1",
    "Using `DistributedSampler` with the dataloaders",
    "Checkpoint directory .* exists and is not empty",
    "GPU available but not used",
    "The `srun` command is available",  # Where srun is needed, the run is refused.
    "This DataLoader will create",  # The run's own warning names the flags.
    # A new class keeps the earlier arguments that it takes, as it does in all of jsonargparse 4.
    r"\s*Changing class_path from",
    r"\s*By default only one JsonargparseDeprecationWarning",
)


def train(sources: argparse.Namespace, arguments: list[str]) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for pattern in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", pattern)
    files = _files(sources.config)
    resumed = _resumed(sources, files, arguments)
    if resumed is not None and resumed.config:
        stored = parse_config(resumed.config, "The run's config")
        if sources.resume or not files:
            files.insert(0, FileLayer(str(resumed.folder), stored))
        elif stored.get("finetune"):
            # With --ckpt_path, configs are the whole of the settings, as in a LightningCLI. But a
            # fine-tuned network is not the one that they name.
            network = stored["model"].get("init_args", stored["model"])["network"]
            files.append(FileLayer(str(resumed.folder), {"model": {"network": network}}))
    files = files or _files(["paper"])
    parser, flags = parser_for(files, arguments)
    config, users_keys = resolve(parser, files, flags)
    if sources.help:
        print(keys_under(sources.help, parser, config))
        return
    if sources.print_config:
        print(dump(parser, config)[0], end="")
        return
    output, config.output = config.output, None  # The folder may be moved or copied later.
    instantiate = explained(parser, "In the settings")(parser.instantiate)
    typed = [key for _, key, _ in keys_and_values(flags)]
    training = assemble(config, instantiate, resumed, typed, users_keys)
    recipe = Path(sources.config[0]).stem if sources.config else "resumed" if resumed else "paper"
    default_output = Path("checkpoints", f"{recipe}-{time.strftime('%Y%m%d-%H%M%S')}")
    folder = Path(output).expanduser() if output else None
    try:
        training.execute(folder, default_output, *dump(parser, training.settings))
    except SIGTERMException:  # Its own exit status is 0, which a scheduler takes for success.
        print("Stopped by SIGTERM. Continue with --resume.", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)


def _files(names: list[str]) -> list[FileLayer]:
    return [FileLayer(str(path), keys) for name in names for path, keys in read_layers(name)]


def _resumed(
    sources: argparse.Namespace, files: list[FileLayer], arguments: list[str]
) -> Resumed | None:
    """As in a LightningCLI, `ckpt_path` may stand in a file, and may be `last`."""
    in_files = [layer.settings.pop("ckpt_path", None) for layer in files]
    path = next(filter(None, [sources.resume, sources.ckpt_path, *reversed(in_files)]), None)
    if path == "last" and not sources.resume:
        outputs = [layer.settings.get("output") for layer in files]
        flags = keys_and_values(joined_flags(arguments))
        outputs += [text for _, key, text in flags if key == "output"]
        if (path := next(filter(None, reversed(outputs)), None)) is None:
            raise InputError("--ckpt_path last needs --output, the folder to look in.")
        if not has_config(Path(str(path)).expanduser()):
            return None
    if path is None:
        return None
    return Resumed.find(Path(str(path)).expanduser(), needs_config=not files)
