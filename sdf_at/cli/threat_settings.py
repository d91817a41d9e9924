"""Move a recipe to the run's threat model, and keep every length in the norm that it was meant for.

A recipe's values give way to `threat`. Those that the user typed, as flags or in a file of their
own, stay. A stored config counts as a recipe, as it spells out every value.
Of several threat models, the first moves the adversary and validation. The module adds the rest.
"""

import pkgutil
import warnings
from collections.abc import Iterable
from typing import Any

from jsonargparse import Namespace

from sdf_at._core.norms import NORMS, norm_named
from sdf_at._core.threat import ThreatModel, threat_models
from sdf_at.training import LENGTHS, Adversary, training_threats

_ADVERSARY, _VALIDATION = "model.adversary", "callbacks.minimum_norm"
_ARGUMENTS = f"{_ADVERSARY}.init_args"


class ThreatSettings:
    """`note` each layer of settings once it is parsed, and then `apply`.

    Attributes:
        typed: The keys that the user set, with no `init_args` in them.
    """

    def __init__(self, defaults: Namespace) -> None:
        self.typed: set[str] = set()
        self._recipe = defaults.clone()
        self._written_in: dict[str, str | None] = {}  # The norm of each of the adversary's lengths.

    def note(self, config: Namespace, keys: Iterable[str], is_users: bool) -> None:
        keys = set(keys)
        self.typed = self.typed | keys if is_users else self.typed - keys
        self._recipe = self._recipe if is_users else config.clone()
        arguments = _arguments(config)
        for name in ("norm", *LENGTHS):
            if name not in arguments:  # A change of class has dropped it.
                self._written_in.pop(name, None)
                self.typed.discard(f"{_ADVERSARY}.{name}")
            elif f"{_ADVERSARY}.{name}" in keys:
                self._written_in[name] = self._norm(config) if is_users else arguments.get("norm")

    def apply(self, config: Namespace) -> Namespace:
        threat, threats = _threat(config), training_threats(config.threat)
        config.threat = ",".join(one.text for one in threats) or None
        moved_to = None if threat == self._recipes_threat() else threat
        if moved_to is not None:
            self._set(config, f"{_VALIDATION}.norm", moved_to.norm)
            is_same = config[f"{_VALIDATION}.norm"] == moved_to.norm
            self._set(config, f"{_VALIDATION}.epsilon", moved_to.radius if is_same else None)
        if threats and threats != (threat_models(self._recipe.threat) or [self._recipes_threat()]):
            self._move_suites(config, threats)
        if config.get(_ADVERSARY) is not None:
            self._move_adversary(config, moved_to)
        return config

    def _recipes_threat(self) -> ThreatModel:
        return _threat(self._recipe) or _validated_at(self._recipe)

    def _norm(self, config: Namespace) -> str | None:
        """The adversary's, once the threat model has moved it."""
        threat, norm = _threat(config), _arguments(config).get("norm")
        stays = (
            norm is None or f"{_ADVERSARY}.norm" in self.typed or threat == self._recipes_threat()
        )
        return norm if stays or threat is None else threat.norm

    def _set(self, config: Namespace, key: str, value: Any) -> None:
        if key.replace(".init_args", "") not in self.typed:
            config[key] = value

    def _move_adversary(self, config: Namespace, moved_to: ThreatModel | None) -> None:
        kind: type[Adversary] = pkgutil.resolve_name(config[_ADVERSARY].class_path)
        arguments, norm, before = _arguments(config), self._norm(config), self._recipes_threat()
        known = [
            one
            for one in (*threat_models(config.threat), _validated_at(config))
            if one.norm == norm
        ]
        if norm is not None:
            config[f"{_ARGUMENTS}.norm"] = norm_named(norm).name
        for name in (name for name in LENGTHS if arguments.get(name) is not None):
            key, value = f"{_ARGUMENTS}.{name}", arguments[name]
            written_in = self._written_in.get(name, kind.norm_of_defaults()) or norm
            if norm is not None and written_in != norm:
                config[key] = kind.lengths_for(norm, known[0].radius if known else None).get(name)
                if f"{_ADVERSARY}.{name}" in self.typed:
                    warnings.warn(
                        f"{_ADVERSARY}.{name} {value:g} was given for {written_in}, so it is not "
                        f"used in {norm}. It is {config[key]}, unless you give it again as a flag.",
                        stacklevel=1,
                    )
            elif moved_to is None or moved_to.norm != norm:
                continue
            elif name != "epsilon" and before.norm == norm and before.radius:
                self._set(config, key, value * moved_to.radius / before.radius)
            else:
                self._set(config, key, kind.lengths_for(norm, moved_to.radius).get(name))

    def _move_suites(self, config: Namespace, threats: list[ThreatModel]) -> None:
        """The recipe's closing AutoAttack goes to each threat model, and not to its other radii."""
        before, norms = f"callbacks.autoattack_{self._recipes_threat().norm}", set(NORMS)
        for threat in threats:
            own, norms = f"callbacks.autoattack_{threat.norm}", norms - {threat.norm}
            if not self._recipe[own].samples:
                for name, value in self._recipe[before].items():
                    self._set(config, f"{own}.{name}", value)
            self._set(config, f"{own}.epsilons", [threat.radius])
        for other in (f"callbacks.autoattack_{norm}" for norm in norms):
            if not any(key.startswith(f"{other}.") for key in self.typed):
                config[other].samples = 0


def _arguments(config: Namespace) -> dict[str, Any]:
    return vars(config.get(_ARGUMENTS) or Namespace())


def _threat(config: Namespace) -> ThreatModel | None:
    return next(iter(threat_models(config.threat)), None)


def _validated_at(config: Namespace) -> ThreatModel:
    norm, epsilon = config[_VALIDATION].norm, config[_VALIDATION].epsilon
    return ThreatModel(norm, norm_named(norm).usual_radius if epsilon is None else epsilon)
