"""Build any optimiser with the module's settings, and keep those settings through a resume."""

import inspect
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any
from weakref import WeakSet

from torch import nn
from torch.optim import SGD, Optimizer

from sdf_at._core.errors import InputError

OptimizerFactory = Callable[[Iterable[Any]], Optimizer]

# The module's arguments that go to any optimiser which has a setting of that name.
SHARED_DEFAULTS = {"momentum": 0.9, "weight_decay": 5e-4, "nesterov": False}
# By name, as timm's and transformers' layers do not derive from torch's.
_NORM_LAYER = re.compile(r"Norm(Act)?(\dd)?$")
_BUILT_HERE = WeakSet[Optimizer]()


def class_and_keywords(factory: object) -> tuple[type | None, dict[str, Any]]:
    """What a class, or a partial of one, builds and is given. A function tells neither."""
    if isinstance(factory, partial):
        # The command line's partials call a function, with the class as its first argument.
        kind = next((part for part in (factory.func, *factory.args) if inspect.isclass(part)), None)
        return kind, dict(factory.keywords)
    return (factory if inspect.isclass(factory) else None), {}


def parameter_groups(module: nn.Module, decay_norm_layers: bool) -> list[dict[str, Any]]:
    spared = {
        weight
        for layer in module.modules()
        if not decay_norm_layers and any(_NORM_LAYER.search(k.__name__) for k in type(layer).mro())
        for weight in layer.parameters(recurse=False)
    }
    groups: list[dict[str, Any]] = [
        {"params": [weight for weight in module.parameters() if weight not in spared]},
        {"params": [w for w in module.parameters() if w in spared], "weight_decay": 0.0},
    ]
    return groups if spared else groups[:1]


def build_optimizer(
    factory: OptimizerFactory | None,
    groups: list[dict[str, Any]],
    shared: Mapping[str, Any],
    rates: Collection[float],
) -> Optimizer:
    """`shared` fills in what the factory leaves open. `rates` are the phases', first one first."""
    build: Callable[..., Optimizer] = factory or SGD
    (kind, given), first_rate = class_and_keywords(build), next(iter(rates))
    takes_rate = kind is not None and "lr" in inspect.signature(kind).parameters
    fixed = [set(group) for group in groups]
    try:
        optimizer = build(groups, **({"lr": first_rate} if takes_rate else {}))
    except (ValueError, TypeError, RuntimeError) as error:
        cure = " sdf_at.training.Muon takes convolutions." if "Muon" in str(error) else ""
        raise InputError(f"The optimiser cannot be built: {error}.{cure}") from error
    own_rate = optimizer.defaults.get("lr") if kind is None else given.get("lr")
    if own_rate is not None and own_rate not in rates:
        warnings.warn(
            f"The optimiser's lr of {own_rate} is replaced by each phase's learning_rate, at first "
            f"{first_rate}. Set those, or override configure_optimizers.",
            stacklevel=1,
        )
    for name, value in shared.items():
        if kind is not None and name in optimizer.defaults and name not in given:
            optimizer.defaults[name] = value
            for group, own in zip(optimizer.param_groups, fixed, strict=False):
                group[name] = group[name] if name in own else value
        elif value and value not in (SHARED_DEFAULTS[name], optimizer.defaults.get(name)):
            reason = "sets its own" if name in optimizer.defaults else "has no such setting"
            name_of_class = type(optimizer).__name__
            warnings.warn(f"{name}={value} is not used: {name_of_class} {reason}.", stacklevel=1)
    for group in optimizer.param_groups:
        group["lr"] = first_rate
    _BUILT_HERE.add(optimizer)
    return optimizer


def is_built_here(optimizer: Optimizer) -> bool:
    return optimizer in _BUILT_HERE


def settings_of(optimizer: Optimizer) -> dict[str, str]:
    """As text, for a checkpoint. The rate is left out, as the phases set it."""
    settings = {name: repr(value) for name, value in optimizer.defaults.items() if name != "lr"}
    return {"class": type(optimizer).__name__, **settings}


def with_newest_settings(
    stored: Mapping[str, str], optimizer: Optimizer, state: dict[str, Any]
) -> dict[str, Any]:
    """A checkpoint's optimiser state, less the settings that have changed since it was saved.

    `stored` is what `settings_of` gave then. Where it is silent, the state itself tells.
    """
    fresh, current = optimizer.state_dict(), settings_of(optimizer)
    layouts = ([group["params"] for group in one["param_groups"]] for one in (state, fresh))
    if current.pop("class") != stored.get("class", "SGD") or next(layouts) != next(layouts):
        warnings.warn("The optimiser has changed, so its momentum starts anew.", stacklevel=1)
        return fresh
    for old, new in zip(state["param_groups"], fresh["param_groups"], strict=True):
        for name, value in current.items():
            if stored.get(name, repr(old.get(name))) != value:
                old[name] = new[name]
    return state
