"""The user's own attack functions, alone or as steps of a suite."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.threat import PAPER_THREAT, ThreatModel

Attack = Callable[[nn.Module, Tensor, Tensor], Tensor]  # Of the model, the images and the labels.

_IMPORTED = re.compile(r"\+?([\w.]+:[\w.]+)\+?")
_CONTRACT = (
    "An attack is a function of (model, images, labels) that returns examples. It may also take "
    "`norm` and, in a suite, `epsilon` or `threat`."
)


@dataclass(frozen=True)
class OwnAttack:
    name: str
    function: Callable[..., Any] = field(hash=False)

    @classmethod
    def of(cls, given: Any) -> Self:
        """From a function, or from its name as `package.module:function`."""
        try:
            function = pkgutil.resolve_name(given) if isinstance(given, str) else given
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"The attack {given} cannot be imported: {error}") from error
        if not callable(function):
            raise InputError(f"{given!r} is not an attack. {_CONTRACT}")
        return cls(given if isinstance(given, str) else attack_name(function), function)

    def within(self, threat: ThreatModel) -> Attack:
        return self.given(threat=threat, norm=threat.norm, epsilon=threat.radius, eps=threat.radius)

    def given(self, **offered: Any) -> Attack:
        """With those of the arguments that it names. What a `partial` has bound is left alone."""
        signature = inspect.signature(self.function)
        bound = self.function.keywords if isinstance(self.function, partial) else {}
        wanted = [name for name in list(signature.parameters)[3:] if name not in bound]
        options = {name: offered[name] for name in wanted if name in offered}
        try:
            signature.bind("model", "images", "labels", **options)
        except TypeError as error:
            raise InputError(f"The attack {self.name} takes {signature}. {_CONTRACT}") from error
        return partial(self._run, **options)

    def _run(self, model: nn.Module, images: Tensor, labels: Tensor, **options: Any) -> Tensor:
        result = self.function(model, images, labels, **options)
        examples = getattr(result, "adversarial", result)
        if not isinstance(examples, Tensor) or examples.numel() != images.numel():
            found = tuple(examples.shape) if isinstance(examples, Tensor) else type(result).__name__
            raise InputError(
                f"The attack {self.name} returned {found} for images of shape "
                f"{tuple(images.shape)}. {_CONTRACT}"
            )
        return examples.detach().to(images).reshape(images.shape)


def attack_name(function: Any) -> str:
    """As the command would name it: `module:function`."""
    while isinstance(function, partial):
        function = function.func
    named = function if hasattr(function, "__name__") else type(function)
    return f"{str(named.__module__).rpartition('.')[2].strip('_')}:{named.__name__}"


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
    def has_own_attack(self) -> bool:
        return any(isinstance(step, OwnAttack) for step in self.steps)

    @property
    def built_in(self) -> str:
        return next((step for step in self.steps if isinstance(step, str)), "")


GivenSuite = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | SuitePlan


def _step(given: Any, earlier: Sequence[str | OwnAttack]) -> str | OwnAttack:
    if isinstance(given, str) and ":" not in given:
        return given
    attack = OwnAttack.of(given)
    attack.within(PAPER_THREAT)  # A signature that cannot fit is refused at once.
    if any(isinstance(step, OwnAttack) and step.name == attack.name for step in earlier):
        return OwnAttack(f"{attack.name} #{len(earlier) + 1}", attack.function)
    return attack
