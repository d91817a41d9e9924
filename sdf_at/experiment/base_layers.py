"""Settings that follow from others. Each is a layer that goes under what the user asked for."""

import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

from jsonargparse import Namespace

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS
from sdf_at._core.threat import PAPER_THREAT, ThreatModel, threat_models
from sdf_at.experiment.building import Section, build
from sdf_at.experiment.layers import Layer, above_recipes
from sdf_at.training import Adversary
from sdf_at.training.context import Context
from sdf_at.training.optimizers import SHARED_DEFAULTS, takes
from sdf_at.training.threats import LENGTHS, without_default_lengths

Settings = dict[str, Any]  # By the keys of their flags.

_ADVERSARY, _OPTIMIZER = "model.adversary", "model.optimizer"
_RATES = ("model.clean.learning_rate", "model.adversarial.learning_rate")


def for_threats(recipe: Namespace, threats: Sequence[ThreatModel], asked: Settings) -> Settings:
    """Move a recipe from its own threat models to these."""
    own = threat_models(recipe.threat) or [PAPER_THREAT]
    moved = _lengths(recipe, own[0], threats[0], asked.get(f"{_ADVERSARY}.norm"))
    if threats[0] != own[0]:
        moved |= {"callbacks.minimum_norm.norm": None, "callbacks.minimum_norm.epsilon": None}
    if threats != own:
        moved |= _suites(recipe, own[0], threats, asked)
    return {key: value for key, value in moved.items() if key not in asked}


def _lengths(recipe: Namespace, own: ThreatModel, threat: ThreatModel, asked_norm: Any) -> Settings:
    """In its own norm, they keep their ratios to the radius. In another, they mean nothing."""
    if recipe.get(_ADVERSARY) is None:
        return {}
    arguments, defaults = _arguments_and_defaults(recipe[_ADVERSARY])
    written_in = arguments.get("norm") or own.norm
    norm = asked_norm or (written_in if threat == own else threat.norm)
    moved: Settings = {}
    for name in LENGTHS:
        if not isinstance(length := arguments.get(name), int | float):
            continue
        if norm != written_in:
            moved[name] = defaults.get(name, length)
        elif threat != own and name == "epsilon":
            moved[name] = "auto" if defaults.get(name) == "auto" else threat.radius
        elif threat != own and own.norm == threat.norm == norm and own.radius:
            moved[name] = length * threat.radius / own.radius
    if norm != written_in and "norm" in defaults:
        moved["norm"] = defaults["norm"]
    return {f"{_ADVERSARY}.{name}": value for name, value in moved.items()}


def _suites(
    recipe: Namespace, own: ThreatModel, threats: Sequence[ThreatModel], asked: Settings
) -> Settings:
    """The recipe's final AutoAttack goes to each threat model, and not to its other radii."""
    radii, moved = {threat.norm: threat.radius for threat in threats}, Settings()
    for norm in NORMS:
        key = f"callbacks.autoattack_{norm}"
        if norm in radii:
            like = recipe[key if recipe[key].samples else f"callbacks.autoattack_{own.norm}"]
            moved |= {f"{key}.{name}": value for name, value in like.items()}
            moved[f"{key}.epsilons"] = [radii[norm]]
        elif not any(name.startswith(f"{key}.") for name in asked):
            moved[f"{key}.samples"] = 0
    return moved


def from_the_optimizer(layer: Layer) -> Settings:
    """An optimiser's rate, momentum and decay are keys of `model` too, and are kept there.

    Its rate becomes that of each phase for which the layer gives none.
    """
    flat, shared = layer.flat, Settings()
    for name in SHARED_DEFAULTS:
        value, home = flat.get(f"{_OPTIMIZER}.{name}"), f"model.{name}"
        if value is not None and flat.get(home, value) != value:
            raise InputError(f"{home} and {_OPTIMIZER}.{name} differ. Give only one of them.")
        if value is not None:
            shared[home] = value
    if (rate := flat.get(f"{_OPTIMIZER}.lr")) is not None:
        if all(flat.get(key, rate) != rate for key in _RATES):
            raise InputError(f"{_OPTIMIZER}.lr is {rate}, but each phase has a rate of its own.")
        shared |= dict.fromkeys(_RATES, rate)
    return shared


def without_copies(model: Mapping[str, Any]) -> Settings:
    """The optimiser keeps such an argument only if its class requires it."""
    if (optimizer := model.get("optimizer")) is None:
        return dict(model)
    arguments, defaults = _arguments_and_defaults(optimizer)
    first_phase = "clean" if model["clean"]["epochs"] else "adversarial"
    homes = {"lr": model[first_phase]["learning_rate"]} | {k: model[k] for k in SHARED_DEFAULTS}
    own = {name: value for name, value in arguments.items() if name not in homes}
    required = {name: homes[name] for name in arguments.keys() & homes.keys() - defaults.keys()}
    return {**model, "optimizer": {**optimizer, "init_args": own | required}}


def with_lengths(
    described: Section, threat: ThreatModel, stated: Settings, asked: Settings
) -> Section:
    """The adversary's settings, with the norm and the lengths that it really has."""
    kind = pkgutil.resolve_name(described["class_path"])
    arguments, defaults = _arguments_and_defaults(described)
    names = [name for name in ("norm", *LENGTHS) if name in arguments and name in defaults]
    if not names:
        return described

    def built(left_out: list[str]) -> Adversary:
        given = {k: v for k, v in arguments.items() if k not in left_out or v == "auto"}
        return build(kind, given, **described.get("dict_kwargs", {}))

    # The parser has filled in the class's defaults, which give way to the threat model.
    left_open = [
        name
        for name in names
        if arguments[name] == "auto"
        or (name == "norm" and arguments[name] is None)
        or (arguments[name] == defaults[name] != stated.get(f"{_ADVERSARY}.{name}"))
    ]
    adversary = built(left_open)
    if (
        _ADVERSARY in asked
        and "norm" not in defaults
        and adversary.fixed_norm not in (None, threat.norm)
    ):
        # This class has another norm than the lengths that it took over from the recipe.
        left_open = [name for name in names if f"{_ADVERSARY}.{name}" not in asked]
        adversary = built(left_open)
    adversary = without_default_lengths(adversary, threat)
    adversary.context = Context(threat)
    for name in left_open:
        used = adversary.norm if name == "norm" else adversary.length_of(name)
        arguments[name] = used if hasattr(adversary, name) else defaults[name]
    return {**described, "init_args": arguments}


def implied(settings: Namespace, layers: Sequence[Layer]) -> Settings:
    """What the classes and the fine-tuning that the layers ended with call for."""
    asked, found = above_recipes(layers), _clean_epochs(settings, layers)
    if settings.get(_OPTIMIZER) is not None:  # A recipe's momentum may be for another optimiser.
        kind = pkgutil.resolve_name(settings[_OPTIMIZER].class_path)
        for name, default in SHARED_DEFAULTS.items():
            if not takes(kind, name) and f"model.{name}" not in asked:
                found[f"model.{name}"] = default
    if settings.get(_ADVERSARY) is not None:  # What an earlier class left open is no value.
        arguments, defaults = _arguments_and_defaults(settings[_ADVERSARY])
        for name, default in defaults.items():
            is_open = arguments.get(name) == "auto" or (name == "norm" and not arguments.get(name))
            if is_open and f"{_ADVERSARY}.{name}" not in asked:
                found[f"{_ADVERSARY}.{name}"] = default
    return found


def asked_of_the_source(layers: Sequence[Layer]) -> Settings:
    """The user's settings from the layer that names `finetune` on. Earlier ones give way to it.

    FILE#KEY after FILE only picks one of that model's sets of weights, and names no other.
    """
    start, source = len(layers), None
    for place, layer in enumerate(layers):
        if (name := layer.flat.get("finetune")) and not str(name).startswith(f"{source}#"):
            start, source = place, name
    return above_recipes(layers[start:])


def _clean_epochs(settings: Namespace, layers: Sequence[Layer]) -> Settings:
    """A recipe's clean phase is meant for a new network, so a fine-tune has a key of its own."""
    own, usual = "finetune_clean_epochs", "model.clean.epochs"
    if settings.finetune is None:
        if above_recipes(layers).get(own):
            raise InputError(f"{own} needs --finetune; otherwise, {usual}.")
        return {}
    asked = asked_of_the_source(layers)
    if usual in asked and asked.get(own, asked[usual]) != asked[usual]:
        raise InputError(f"{usual} and {own} differ. Give only one of them.")
    return dict.fromkeys((own, usual), settings[usual if usual in asked else own])


def _arguments_and_defaults(described: Any) -> tuple[Settings, Settings]:
    parameters = inspect.signature(pkgutil.resolve_name(described["class_path"])).parameters
    defaults = {k: one.default for k, one in parameters.items() if one.default is not one.empty}
    arguments = described.get("init_args") or {}
    return dict(vars(arguments) if isinstance(arguments, Namespace) else arguments), defaults
