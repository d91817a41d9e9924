"""Which run the arguments of `sdf-at train` name: its layers of settings, and what it resumes."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at.experiment.layers import Layer, file_layers, flag_layer, merged
from sdf_at.experiment.resume import Resumed, stored_config
from sdf_at.experiment.wandb_log import ARTIFACT_SCHEME, fetch_artifact


def layers_of(
    sources: argparse.Namespace, arguments: list[str]
) -> tuple[list[Layer], Resumed | None]:
    files = [layer for name in sources.config for layer in file_layers(name)]
    flags = flag_layer(arguments)
    resumed = _resumed(sources, merged([*files, flags]))
    files = [
        replace(layer, settings={k: v for k, v in layer.settings.items() if k != "ckpt_path"})
        for layer in files
    ]
    if resumed is None:
        named = Layer("The recipe's name", {"recipe": _recipe_name(sources)}, is_recipe=True)
        return [named, *(files or file_layers("paper")), flags], None
    if not resumed.config and not files:
        raise InputError(f"{resumed.checkpoint} holds no config, so give one with --config.")
    if sources.resume or not files:
        files.insert(0, Layer(str(resumed.folder), resumed.config, is_recipe=True))
    elif resumed.config.get("finetune"):
        # With --ckpt_path, configs are the whole of the settings, as in a LightningCLI. But a
        # fine-tuned network is not the one that they name.
        model = resumed.config["model"]
        network = model.get("init_args", model)["network"]
        files.append(Layer(str(resumed.folder), {"model": {"network": network}}))
    return [*files, flags], resumed


def default_folder(sources: argparse.Namespace, resumed: Resumed | None) -> Path:
    name = _recipe_name(sources) if resumed is None or sources.config else "resumed"
    return Path("checkpoints", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")


def _recipe_name(sources: argparse.Namespace) -> str:
    return Path(sources.config[0]).stem if sources.config else "paper"


def _resumed(sources: argparse.Namespace, settings: dict[str, object]) -> Resumed | None:
    """As in a LightningCLI, `ckpt_path` may stand in a file, and may be `last`."""
    path = sources.resume or sources.ckpt_path or settings.get("ckpt_path")
    if path == "last" and not sources.resume:
        if not (path := settings.get("output")):
            raise InputError("--ckpt_path last needs --output, the folder to look in.")
        if stored_config(Path(str(path)).expanduser()) is None:
            return None
    if str(path).startswith(ARTIFACT_SCHEME):
        return replace(Resumed.find(fetch_artifact(str(path)), settings), address=str(path))
    return Resumed.find(Path(str(path)).expanduser(), settings) if path else None
