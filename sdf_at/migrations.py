"""The history of the stored formats, as pure steps from each format to the next."""

import copy
from typing import Any

from sdf_at._core.errors import check_format
from sdf_at._core.norms import NORMS

CONFIG_FORMAT = 4
CHECKPOINT_FORMAT = 2
CARD_FORMAT = 4
PACKED = "packed by sdf_at"  # Marks a value that a checkpoint holds in another type.

Plain = dict[str, Any]

_OWN = "sdf_at"  # Our entry in a checkpoint.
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
        _name_the_threat_model(config)
    return config


def migrate_checkpoint(stored: Plain) -> Plain:
    """A checkpoint in today's format. Its card and its config have formats of their own."""
    found = stored.get(_OWN, {}).get("format")
    if found != 1:
        check_format("checkpoint", found, CHECKPOINT_FORMAT)
        return stored
    own = {**stored[_OWN], "format": CHECKPOINT_FORMAT}
    checkpoint = {**stored, _OWN: own, "callbacks": dict(stored.get("callbacks", {}))}
    if "arguments" in own:
        own["arguments"] = dict(own["arguments"])
        _keep_line_search(own["arguments"])
    _move_state_out_of_callbacks(checkpoint)
    _name_the_result(checkpoint)
    if average := checkpoint["callbacks"].get("EMAWeightAveraging"):
        checkpoint["callbacks"]["EMAWeightAveraging"] = {**average, "warms_up": False}
    return checkpoint


def migrate_card(stored: Plain) -> Plain:
    """A model card's fields in today's format. Each field that was added has a fitting default."""
    card = dict(stored)
    if (found := card.pop("format")) not in range(1, CARD_FORMAT):
        check_format("model card", found, CARD_FORMAT)
    if found < 2:
        _mark_the_rescaling_as_assumed(card)
    if found < 3 and card.get("class_names") and card.get("data") is None:
        card["data"] = {"by_position": True}  # Its run held out the first and the last images.
    if found < 4:
        _fetch_no_first_weights(card)
    return card


def _mark_the_rescaling_as_assumed(card: Plain) -> None:
    """Card 1 to 2: it did not record whether Inception and GoogLeNet rescale their input."""
    match card.get("architecture"):
        case {
            "class_path": "sdf_at.models.Torchvision",
            "init_args": {"name": "inception_v3" | "googlenet"},
        }:
            card["assumed"] = ["transform_input"]


def _fetch_no_first_weights(card: Plain) -> None:
    """Card 3 to 4: the file has the weights, so timm would only fetch some to be overwritten."""
    match card.get("architecture"):
        case {
            "class_path": "sdf_at.models.Timm" as path,
            "init_args": {"options": {"pretrained": _, **options}, **init_args},
        }:
            init_args["options"] = options
            card["architecture"] = {"class_path": path, "init_args": init_args}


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


def _name_the_threat_model(config: Plain) -> None:
    """Config 3 to 4: a run with none had the one that it was validated at."""
    validation = config.get("callbacks", {}).get("minimum_norm", {})
    if config.get("threat") is None and validation.get("norm") in NORMS:
        norm, radius = NORMS[validation["norm"]], validation.get("epsilon")
        shown = norm.format_length(norm.usual_radius) if radius is None else radius
        config["threat"] = f"{norm.name}:{shown}"


def _move_state_out_of_callbacks(checkpoint: Plain) -> None:
    """Checkpoint 1 to 2: the curriculum, the method and the schedule had no state of their own."""
    own = checkpoint[_OWN]
    if monitored := own.pop("monitored", None):
        checkpoint["lr_schedulers"] = [{"monitored": monitored}]
    if not (paced := checkpoint["callbacks"].pop("PaceAdversary", None)):
        return
    further = [name.rpartition(" ")[2] for name in paced["kinds"] if " in " in name]
    steps = [one for one in (paced["adaptive"], *paced["further_adaptive"]) if one]
    own["curriculum"] = {"further_norms": further, "steps": steps, "turns": paced["turns"]}
    ranks = [{part: _packed(state) for part, state in one.items()} for one in paced["ranks"]]
    own["method"] = {"kinds": paced["kinds"], "ranks": ranks}


def _packed(attributes: Plain) -> Plain:
    return {
        name: ("plain", {PACKED: "array", "value": value}) if kind == "array" else (kind, value)
        for name, (kind, value) in attributes.items()
        if kind != "lost"
    }


def _name_the_result(checkpoint: Plain) -> None:
    """Checkpoint 1 to 2: a run that its guard had stopped ended with another file's weights."""
    for key, guard in checkpoint["callbacks"].items():
        if key.startswith("CollapseGuard") and guard["has_stopped"]:
            is_ruined = guard.get("ruined_epochs")
            checkpoint[_OWN]["result"] = "last-good.ckpt" if is_ruined else "best.ckpt"
