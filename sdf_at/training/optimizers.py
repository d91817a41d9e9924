"""Build any optimiser with the module's settings, and keep those settings through a resume."""

import inspect
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from lightning import Trainer
from torch import nn
from torch.optim import SGD, Optimizer

from sdf_at._core.errors import InputError
from sdf_at.training.schedule import RATE_FACTOR

OptimizerFactory = Callable[[Iterable[Any]], Optimizer]

# The module's arguments that go to any optimiser which has a setting of that name.
SHARED_DEFAULTS = {"momentum": 0.9, "weight_decay": 5e-4, "nesterov": False}
# By name, as timm's and transformers' layers do not derive from torch's.
_NORM_LAYER = re.compile(r"Norm(Act)?(\dd)?$")


def class_and_keywords(factory: object) -> tuple[type | None, dict[str, Any]]:
    """What a class, or a partial of one, builds and is given. A function tells neither."""
    if isinstance(factory, partial):
        # The command line's partials call a function, with the class as its first argument.
        kind = next((part for part in (factory.func, *factory.args) if inspect.isclass(part)), None)
        return kind, dict(factory.keywords)
    return (factory if inspect.isclass(factory) else None), {}


def parameter_groups(
    module: nn.Module, decay_norm_layers: bool, factors: Mapping[nn.Parameter, float]
) -> list[dict[str, Any]]:
    """By the factor of their rate, the highest first, and by whether they are spared decay."""
    spared = {
        weight
        for layer in module.modules()
        if not decay_norm_layers and any(_NORM_LAYER.search(k.__name__) for k in type(layer).mro())
        for weight in layer.parameters(recurse=False)
    }
    weights = defaultdict(list)
    for weight in module.parameters():
        weights[-factors.get(weight, 1.0), weight in spared].append(weight)
    groups: list[dict[str, Any]] = []
    for factor, is_spared in sorted(weights):
        groups.append({"params": weights[factor, is_spared], RATE_FACTOR: -factor})
        if is_spared:
            groups[-1]["weight_decay"] = 0.0
    return groups


def own_rate(factory: OptimizerFactory | None, module: nn.Module) -> float | None:
    """The rate that the factory was given, if any. A function has to be called to tell."""
    kind, given = class_and_keywords(factory)
    if factory is not None and kind is None:
        given = _built(
            factory, parameter_groups(module, decay_norm_layers=True, factors={})
        ).defaults
    return given.get("lr") or None


def build_optimizer(
    factory: OptimizerFactory | None,
    groups: list[dict[str, Any]],
    shared: Mapping[str, Any],
    rates: Sequence[float],
) -> Optimizer:
    """`shared` fills in what the factory leaves open. `rates` are the phases', first one first."""
    factory = factory or SGD
    kind, given = class_and_keywords(factory)
    fixed = [set(group) for group in groups]
    optimizer = _built(factory, groups, **{"lr": rates[0]} if takes(kind, "lr") else {})
    rate = given.get("lr") if kind else optimizer.defaults.get("lr")
    if rate and rate not in rates:
        raise InputError(
            f"The optimiser's lr is {rate}, but the phases' learning rates are {list(rates)}. "
            "Make one of them that rate, or give the optimiser's class with no lr."
        )
    for name, value in shared.items():
        if kind is not None and name in optimizer.defaults and name not in given:
            optimizer.defaults[name] = value
            for group, own in zip(optimizer.param_groups, fixed, strict=False):
                group[name] = group[name] if name in own else value
        elif value and value not in (SHARED_DEFAULTS[name], optimizer.defaults.get(name)):
            reason = "sets its own" if name in optimizer.defaults else "has no such setting"
            raise InputError(f"{name} is {value}, but {type(optimizer).__name__} {reason}.")
    built_at = optimizer.defaults.get("lr")
    for group in optimizer.param_groups:  # A function may have given each group its own rate.
        factor = group.get(RATE_FACTOR, 1) * (group["lr"] / built_at if built_at else 1)
        group["lr"] = rates[0] * factor
        group[RATE_FACTOR] = None
    optimizer.defaults["lr"] = rates[0]
    return optimizer


def takes(kind: type | None, name: str) -> bool:
    return kind is not None and name in inspect.signature(kind).parameters


def _built(factory: Callable[..., Optimizer], *arguments: Any, **options: Any) -> Optimizer:
    try:
        return factory(*arguments, **options)
    except (ValueError, TypeError, RuntimeError) as error:
        cure = " sdf_at.training.Muon takes convolutions." if "Muon" in str(error) else ""
        raise InputError(f"The optimiser cannot be built: {error}.{cure}") from error


def check_clipping(optimizer: Optimizer, trainer: Trainer) -> None:
    is_mixed = trainer.precision.endswith("mixed")
    if optimizer.defaults.get("fused") and trainer.gradient_clip_val and is_mixed:
        raise InputError(
            f"In {trainer.precision} precision, Lightning cannot clip the gradients of a fused "
            "optimiser. Give the optimiser fused=false, or leave out gradient_clip_val."
        )


def settings_of(optimizer: Optimizer) -> dict[str, str]:
    """As text, for a checkpoint. The rate is left out, as the phases set it."""
    settings = {name: repr(value) for name, value in optimizer.defaults.items() if name != "lr"}
    return {"class": type(optimizer).__name__, **settings}


def keep_newest_settings(optimizer: Optimizer, stored: Mapping[str, str]) -> None:
    """When a checkpoint's state is loaded, let the rates and any changed setting stand.

    `stored` is what `settings_of` gave then. Where it is silent, the state itself tells.
    """

    def merged(optimizer: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
        fresh, settings = optimizer.state_dict(), settings_of(optimizer)
        is_same_class = settings.pop("class") == stored.get("class", "SGD")
        if not is_same_class or _layout(state) != _layout(fresh):
            warnings.warn("The optimiser has changed, so its momentum starts anew.", stacklevel=1)
            return fresh
        for old, new in zip(state["param_groups"], fresh["param_groups"], strict=True):
            changed = [k for k, text in settings.items() if stored.get(k, repr(old.get(k))) != text]
            for name in new.keys() & {*changed, "lr", "initial_lr", RATE_FACTOR}:
                old[name] = new[name]
        return state

    optimizer.register_load_state_dict_pre_hook(merged)


def _layout(state: Mapping[str, Any]) -> list[list[int]]:
    return [group["params"] for group in state["param_groups"]]
