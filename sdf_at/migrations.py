"""The history of the stored formats, as pure steps from each format to the next."""

import copy
from typing import Any

from sdf_at._core.errors import check_format

CONFIG_FORMAT = 4
CHECKPOINT_FORMAT = 2

Plain = dict[str, Any]

_SDF = "sdf_at.training.SuperDeepFool"
_SDF_ARGUMENTS = {"budget", "iterations", "norm", "cap", "overshoot"}


def migrate_config(stored: Plain) -> Plain:
    """A config in today's format, without the key `format`. One that has none is of today's."""
    config = copy.deepcopy(stored)
    found = config.pop("format", CONFIG_FORMAT)
    if found not in range(1, CONFIG_FORMAT):
        check_format("config", found, CONFIG_FORMAT)
    if found < 2:
        _hold_out_training_images(config)
    if found < 4 and "base" not in config and isinstance(model := config.get("model"), dict):
        _keep_line_search(model.get("init_args", model))
    return config


def migrate_checkpoint(stored: Plain) -> Plain:
    """A checkpoint's `sdf_at` entry in today's format. Its config has a format of its own."""
    found = stored.get("format")
    if found not in range(1, CHECKPOINT_FORMAT):
        check_format("checkpoint", found, CHECKPOINT_FORMAT)
        return stored
    own = {**stored, "format": CHECKPOINT_FORMAT}
    if "arguments" in own:
        own["arguments"] = copy.deepcopy(own["arguments"])
        _keep_line_search(own["arguments"])
    return own


def _hold_out_training_images(config: Plain) -> None:
    """Config 1 to 2: such runs never used the data's own validation split."""
    if isinstance(data := config.get("data"), dict) and "class_path" not in data:
        data.setdefault("own_validation", False)


def _keep_line_search(model: Plain) -> None:
    """Config 3 to 4, and checkpoint 1 to 2: published SDF ended with a line search."""
    adversary = model.get("adversary") or _SDF
    if isinstance(adversary, str):
        adversary = {"class_path": adversary}
    arguments = adversary.get("init_args") or {}
    is_sdf = adversary.get("class_path", _SDF).rpartition(".")[2] == "SuperDeepFool"
    is_subclass = arguments.keys() >= _SDF_ARGUMENTS
    if (is_sdf or is_subclass) and arguments.get("budget") is None:
        model["adversary"] = {**adversary, "init_args": {"line_search": True, **arguments}}
