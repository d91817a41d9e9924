"""`sdf-at train`, which is also train.py."""

import argparse
import logging
import warnings

from sdf_at._core.text import say
from sdf_at.cli.commands import Parser
from sdf_at.cli.train_help import keys_under, overview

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
    "The AccumulateGrad node's stream",  # Lightning builds DDP on a stream of its own.
    "This DataLoader will create",  # The run's own warning names the flags.
    # A new class keeps the earlier arguments that it takes, as it does in all of jsonargparse 4.
    r"\s*Changing class_path from",
    r"\s*By default only one JsonargparseDeprecationWarning",
)


def run(arguments: list[str]) -> int:
    sources, flags = _source_parser().parse_known_args(arguments)
    if sources.help == "":
        say(*overview())
        raise SystemExit(0)

    # Imported only now: the first screen of help needs no torch.
    from sdf_at.cli.train_run import default_folder, layers_of
    from sdf_at.experiment.config import parser_for, resolve
    from sdf_at.experiment.layers import flattened
    from sdf_at.experiment.train import train
    from sdf_at.report import check_page_libraries

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for pattern in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", pattern)
    layers, resumed = layers_of(sources, flags)
    if sources.help:
        config = resolve(layers)
        values = flattened(config.stored()) | {"dry_run": config.dry_run}
        say(*keys_under(sources.help, parser_for(layers)[0], values))
        return 0
    if sources.print_config:
        say(*resolve(layers).text(with_output=True).splitlines())
        return 0
    check_page_libraries()
    return train(layers, resumed, default_folder(sources, resumed))


def _source_parser() -> argparse.ArgumentParser:
    """The flags that say where settings come from. They are read before the others."""
    parser = Parser(
        prog="sdf-at train", usage="%(prog)s --help", add_help=False, allow_abbrev=False
    )
    parser.add_argument("--config", action="append", default=[])
    checkpoint = parser.add_mutually_exclusive_group()
    checkpoint.add_argument("--resume")
    checkpoint.add_argument("--ckpt_path")
    parser.add_argument("--print_config", action="store_true")
    parser.add_argument("-h", "--help", nargs="?", const="")
    return parser
