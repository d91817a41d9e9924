"""The module's arguments as plain values in a checkpoint, and back, for `load_from_checkpoint`."""

import inspect
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from sdf_at._core.errors import InputError
from sdf_at.migrations import migrate_checkpoint, migrate_config
from sdf_at.models import CARD_KEY, Classifier, load_model, read_pickled
from sdf_at.training.adversaries import Adversary
from sdf_at.training.objectives import Objective
from sdf_at.training.optimizers import SHARED_DEFAULTS, class_and_keywords, takes
from sdf_at.training.schedule import Phase

_PARTS: dict[str, type] = {
    "adversary": Adversary,
    "objective": Objective,
    "optimizer": Optimizer,
    "scheduler": LRScheduler,
}
_FACTORIES = ("optimizer", "scheduler")
_PHASES = ("clean", "adversarial")
_ATTRIBUTES = (
    *("adversary", "objective", *_PHASES, *SHARED_DEFAULTS, "awp", "channels_last"),
    *("scheduler_interval", "decay_norm_layers", "label_smoothing", "ramp", "adaptive_steps"),
    *("layer_decay", "gradient_checkpointing"),
)
_ON_THE_CARD = ("network", "mean", "std", "mirror")


def arguments_of(part: Adversary | Objective) -> dict[str, Any] | None:
    """Those that would build it again. They are known if it keeps each under its own name."""
    is_inherited = type(part).__init__ is Objective.__init__
    names = () if is_inherited else inspect.signature(type(part)).parameters
    if not all(hasattr(part, name) for name in names):
        return None
    return {name: getattr(part, name) for name in names}


def as_plain_values(module: Any) -> dict[str, Any]:
    """The module's arguments, in the layout of a config's `model` section."""
    arguments = {name: getattr(module, name) for name in _ATTRIBUTES}
    arguments |= {name: getattr(module, f"{name}_factory") for name in _FACTORIES}
    plain = {name: _described(name, value) for name, value in arguments.items()}
    plain["compile"], plain["freeze"] = module.wants_compile, module.frozen_names
    plain["threat"] = [one.stored() for one in module.threats] if module.has_own_threat else None
    return json.loads(json.dumps(plain, default=float))


def _described(name: str, value: Any) -> Any:
    if name in _PHASES:
        return asdict(value)
    if name not in _PARTS or value is None:
        return value
    kind, given = (
        class_and_keywords(value) if name in _FACTORIES else (type(value), arguments_of(value))
    )
    if kind is None:
        return {"class_path": "a function"}
    try:
        json.dumps(given)
    except TypeError:
        given = None
    return {"class_path": f"{kind.__module__}.{kind.__qualname__}", "init_args": given}


def arguments_for(kind: type, checkpoint: Any, given: dict[str, Any]) -> dict[str, Any]:
    """`given`, and whatever else the checkpoint can tell of the arguments that `kind` takes."""
    if not (isinstance(checkpoint, str | os.PathLike) and Path(checkpoint).expanduser().is_file()):
        return given  # Lightning reads streams and URLs, and reports a missing file.
    path, is_trusted = Path(checkpoint).expanduser(), given.get("weights_only") is False
    content = torch.load(path, "cpu", weights_only=False) if is_trusted else read_pickled(path)
    own = migrate_checkpoint(content)[CARD_KEY]
    parameters = inspect.signature(kind).parameters
    wanted = set(parameters)
    passes_on = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    saved = content.get("hyper_parameters")  # They show if a subclass builds its own parts.
    if passes_on and (not saved or "network" in saved or "channels_last" in saved):
        wanted |= {"network", "compile", "freeze", "threat", *_ATTRIBUTES, *_FACTORIES}
    trust_card = given.pop("trust_card", False)
    arguments = _stored(own, wanted - given.keys()) | given
    if "network" in wanted:
        network = given.get("network")
        network = network.network if isinstance(network, Classifier) else network
        arguments["network"] = load_model(path, architecture=network, trust_card=trust_card)
    return arguments


def _stored(own: Mapping[str, Any], wanted: set[str]) -> dict[str, Any]:
    """A run's config is complete, even for a class that keeps none of its arguments."""
    config = migrate_config(yaml.safe_load(own.get("config") or "{}"))
    stored = config.get("model", own.get("arguments"))
    if stored is None:
        raise InputError("This checkpoint holds no settings. Open its weights with load_model.")
    arguments = {"threat": config["threat"]} if "threat" in wanted and "threat" in config else {}
    for name, value in stored.get("init_args", stored).items():
        if name not in wanted or name in _ON_THE_CARD or value is None:
            continue
        if name in _PHASES:
            value = Phase(**{**value, "milestones": tuple(value["milestones"])})
        arguments[name] = _rebuilt(name, value) if name in _PARTS else value
    if "optimizer" in arguments:  # Leave out the settings that it never used.
        kind, own = class_and_keywords(arguments["optimizer"])
        for name in SHARED_DEFAULTS:
            if name in own or not takes(kind, name):
                arguments.pop(name, None)
    return arguments


def _rebuilt(name: str, described: Mapping[str, Any]) -> Any:
    """A file alone must run no code, so its class is sought in the modules already imported."""
    module, _, class_name = described["class_path"].rpartition(".")
    if module.startswith("sdf_at.training."):  # Its file may have had another name.
        module = "sdf_at.training"
    kind = getattr(sys.modules.get(module), class_name, None)
    given = described.get("init_args", {})
    is_known = inspect.isclass(kind) and issubclass(kind, _PARTS[name])
    if kind is None or not is_known or given is None or "class_path" in json.dumps(given):
        raise InputError(
            f"The checkpoint's {name}, {described['class_path']}, is not imported or cannot be "
            f"rebuilt. Import it first, or pass {name}=... as well."
        )
    given = {**given, **described.get("dict_kwargs", {})}
    if name == "optimizer":
        given.pop("lr", None)  # The phases have it.
    return partial(kind, **given) if name in _FACTORIES else kind(**given)
