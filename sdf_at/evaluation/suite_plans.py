"""A suite as the user gives it: one of ours, attacks of their own, or both in any order."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.own_attacks import as_foreign, attack_name

_IMPORTED = re.compile(r"\+?([\w.]+:[\w.]+)\+?")
_CONTRACT = (
    "A suite's attack is a function of (model, images, labels, threat) that returns examples. It "
    "may take `norm` and `epsilon` in place of `threat`."
)


@dataclass(frozen=True)
class OwnAttack:
    name: str
    function: Callable[..., Any] = field(hash=False)

    def within(self, threat: ThreatModel) -> Callable[..., Tensor]:
        """A function of (model, images, labels). What a `partial` has bound is left alone."""
        offered = dict(threat=threat, norm=threat.norm, epsilon=threat.radius, eps=threat.radius)
        wanted = list(inspect.signature(self.function).parameters)[3:]
        bound = self.function.keywords if isinstance(self.function, partial) else {}
        given = {key: offered[key] for key in wanted if key in offered and key not in bound}
        attack = as_foreign(partial(self.function, **given), contract=_CONTRACT)
        return lambda model, images, labels: attack(model, images, labels, threat)


@dataclass(frozen=True)
class SuitePlan:
    """Each step runs on the survivors of the last. At most one is the name of a suite of ours."""

    steps: tuple[str | OwnAttack, ...]
    number: int | None = None  # Tells it from another suite of the same name.

    @classmethod
    def of(cls, suite: "GivenSuite") -> Self:
        """From a name such as `auto+mine:attack`, a function, or a list of names and functions."""
        if isinstance(suite, cls):
            return suite
        steps: list[str | OwnAttack] = []
        for item in suite if isinstance(suite, list | tuple) else [suite]:
            for part in filter(None, _IMPORTED.split(item)) if isinstance(item, str) else [item]:
                steps.append(_step(part, steps))
        if not steps or sum(isinstance(step, str) for step in steps) > 1:
            raise InputError(
                f"A suite is one of ours, attacks of your own, or both; not {suite!r}."
            )
        return cls(tuple(steps))

    @property
    def name(self) -> str:
        name = "+".join(step if isinstance(step, str) else step.name for step in self.steps)
        return f"{name} #{self.number}" if self.number else name

    @property
    def built_in(self) -> str:
        return next((step for step in self.steps if isinstance(step, str)), "")


GivenSuite = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | SuitePlan


def _step(given: Any, earlier: Sequence[str | OwnAttack]) -> str | OwnAttack:
    if isinstance(given, str) and ":" not in given:
        return given
    try:
        function = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The attack {given} cannot be imported: {error}") from error
    name = given if isinstance(given, str) else attack_name(function)
    if not callable(function):
        raise InputError(f"{given!r} is not an attack. {_CONTRACT}")
    is_taken = any(isinstance(step, OwnAttack) and step.name == name for step in earlier)
    attack = OwnAttack(f"{name} #{len(earlier) + 1}" if is_taken else name, function)
    attack.within(ThreatModel.parse("l2:1"))  # A signature that cannot fit is refused at once.
    return attack
