"""A run's settings, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

# The data sets these, and is described beside the network.
_UNSHOWN_ARGUMENTS = ("classes", "channels", "image_size")
_MOST_KEYS = 5  # An argument with more, such as a Hugging Face config, is not spelled out.


def describe_class(setting: Mapping[str, Any] | str) -> str:
    """A `class_path` and its `init_args`, without those that are empty.

    >>> describe_class({"class_path": "mine.Attack", "init_args": {"cap": 8 / 255, "steps": None}})
    'Attack(cap=0.03137)'
    """
    if isinstance(setting, str):
        return setting
    name = setting["class_path"].rpartition(".")[2]
    arguments = [
        f"{key}={'...' if isinstance(value, Mapping) and len(value) > _MOST_KEYS else plain(value)}"
        for key, value in (setting.get("init_args") or {}).items()
        if value not in (None, "auto") and key not in _UNSHOWN_ARGUMENTS
    ]
    return f"{name}({', '.join(arguments)})" if arguments else name


def describe_normalisation(mean: Sequence[float] | None, std: Sequence[float] | None) -> str:
    if mean is None:
        return "none: the network gets pixels in [0, 1]"
    return f"mean {plain(mean)} and std {plain(std)}, inside the model"


def describe_recipe(config: Mapping[str, Any], parent: str | None) -> dict[str, str]:
    """The main settings of a resolved config, by label. A user's subclass may lack any."""
    model, data = config["model"], config["data"]
    subclass = model.get("class_path")
    model = model.get("init_args", model)
    is_attacked = model.get("adversarial", {}).get("epochs") != 0
    rows = {
        "Data": describe_class(data) if "class_path" in data else _data(data),
        "Threat model": config.get("threat"),
        "Starts from": config.get("finetune"),
        "Branches from": parent,
        "Module": subclass,
        "Network": describe_class(model.get("network") or ""),
        "Normalisation": describe_normalisation(model.get("mean"), model.get("std")),
        "Clean phase": _phase(model.get("clean")),
        "Adversarial phase": _phase(model.get("adversarial")),
        "Adversary": is_attacked and describe_class(model.get("adversary") or ""),
        "Objective": is_attacked and describe_class(model.get("objective") or ""),
        "Optimiser": describe_class(model.get("optimizer") or ""),
        "Scheduler": describe_class(model.get("scheduler") or ""),
        "Weight perturbation": model.get("awp") and f"AWP, with γ = {plain(model['awp'])}",
        "Weight average": config["ema"] and f"EMA, with decay {config['ema']}",
        "Seed": str(config["seed"]),
    }
    return {label: text for label, text in rows.items() if text}


def _data(data: Mapping[str, Any]) -> str:
    return f"{data['root'] or data['dataset']}, in batches of {data['batch_size']}"


def _phase(phase: Mapping[str, Any] | None) -> str | None:
    if not phase or not phase["epochs"]:
        return None
    text = f"{phase['epochs']} epochs" if phase["epochs"] > 1 else "1 epoch"
    text += f" at a learning rate of {plain(phase['learning_rate'])}"
    if phase["schedule"] != "steps":
        return f"{text}, on a {phase['schedule']} schedule"
    if phase["milestones"]:
        return f"{text}, times {phase['decay']} at epochs {plain(phase['milestones'])}"
    return text


def plain(value: Any) -> str:
    """A setting's value, in few characters."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(plain, value))}]"
    if isinstance(value, Mapping) and "class_path" in value:
        return describe_class(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)
