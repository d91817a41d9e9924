"""What an attacker may do: a norm, a radius, bounds and a mask."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS, Norm, NormName, format_radius, norm_named

Bound = float | Tensor
_PIXELS = (0.0, 1.0)
_SPELLINGS = {"linfinity": "linf", "l∞": "linf"}


@dataclass(frozen=True, eq=False)
class ThreatModel:
    """The changes that an attacker may make to an input.

    >>> threat = ThreatModel("linf", 8 / 255)
    >>> str(threat), threat == ThreatModel.parse("linf:8/255")
    ('linf 8/255', True)

    Args:
        norm: `"l2"` or `"linf"`.
        radius: The longest change, in that norm.
        bounds: The lowest and the highest values: numbers, or tensors shaped like one input.
            None is unbounded.
        mask: True where a value may change, shaped like one input. By default, all may.
    """

    norm: NormName
    radius: float
    bounds: tuple[Bound, Bound] | None = _PIXELS
    mask: Tensor | None = None

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "radius", float(self.radius))
            low, high = self._limits()
            widths = high - low
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                "A threat model's radius is a number, and its bounds are None or (lowest, "
                f"highest), not {self.radius!r} and {self.bounds!r}."
            ) from error
        if not ((widths >= 0).all() and (widths > 0).any()):
            raise InputError(f"bounds are (lowest, highest), not {self.bounds}.")
        norm_named(self.norm).check_radius(self.radius, float(widths.max()))
        if self.mask is not None:
            object.__setattr__(self, "mask", torch.as_tensor(self.mask).bool())

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `NORM:RADIUS`, as in `linf:8/255`."""
        parts = re.fullmatch(r"\s*([^\s:=]+)\s*[\s:=]\s*(.+)", text)
        try:
            numerator, slash, denominator = (parts[2] if parts else "").partition("/")
            radius = float(numerator) / float(denominator if slash else 1)
        except (ValueError, ZeroDivisionError):
            raise InputError(
                f"A threat model is NORM:RADIUS, as in linf:8/255 or l2:0.5, not {text!r}."
            ) from None
        assert parts is not None
        name = parts[1] if parts[1] in NORMS else re.sub("[-_]", "", parts[1].lower())
        return cls(_SPELLINGS.get(name, name), radius)

    @property
    def geometry(self) -> Norm:
        return NORMS[self.norm]

    @property
    def text(self) -> str:
        """The norm and the radius, as `parse` reads them back exactly."""
        short = f"{self.norm}:{self.geometry.format_length(self.radius)}"
        return short if self.parse(short).radius == self.radius else f"{self.norm}:{self.radius!r}"

    def __str__(self) -> str:
        return format_radius(self.norm, self.radius)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ThreatModel) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash((self.norm, self.radius))

    def project(self, examples: Tensor, inputs: Tensor) -> Tensor:
        """The examples, brought inside the mask, the ball and the bounds."""
        change = examples - inputs
        if self.mask is not None:
            change = change * self.mask.to(change.device)
        change = self.geometry.limit(change.flatten(1), self.radius).view_as(inputs)
        return (inputs + change).clamp(*(limit.to(inputs) for limit in self._limits()))

    def random_perturbation(self, inputs: Tensor) -> Tensor:
        noise = self.geometry.sample(inputs.flatten(1), self.radius).view_as(inputs)
        return self.project(inputs + noise, inputs) - inputs

    def check_is_on_pixels(self) -> None:
        """For code that would otherwise attack outside this threat model."""
        if self._values()[2:] != [None, *_PIXELS]:
            raise InputError(
                "Training and evaluation take inputs in [0, 1], all of whose values may change. "
                "Leave out the threat model's bounds and mask."
            )

    def _limits(self) -> tuple[Tensor, Tensor]:
        low, high = (-math.inf, math.inf) if self.bounds is None else self.bounds
        return torch.as_tensor(low, dtype=torch.float64), torch.as_tensor(high, dtype=torch.float64)

    def _values(self) -> list[Any]:
        mask = None if self.mask is None else self.mask.tolist()
        return [self.norm, self.radius, mask, *(limit.tolist() for limit in self._limits())]


Threats = ThreatModel | str | Iterable[ThreatModel | str] | None


def threat_models(given: Threats) -> list[ThreatModel]:
    """Each threat model once, in the order given. Text may hold several.

    >>> [str(threat) for threat in threat_models(["linf:8/255, l2:0.5", "l2:1/2"])]
    ['linf 8/255', 'l2 0.5']
    """
    if given is None:
        return []
    if isinstance(given, ThreatModel):
        return [given]
    if isinstance(given, str):
        found = [ThreatModel.parse(part) for part in re.split(r",(?=\s*[^\d\s])", given)]
    elif isinstance(given, list | tuple):
        found = [threat for one in given for threat in threat_models(one)]
    else:
        raise InputError(f"threat is a ThreatModel or text such as 'linf:8/255', not {given!r}.")
    return list(dict.fromkeys(found))


def one_threat_model(given: Threats, user: str) -> ThreatModel | None:
    """For a `user`, such as training, that takes one threat model on pixels."""
    found = threat_models(given)
    if len(found) > 1:
        raise InputError(f"{user} takes one threat model, not {' and '.join(map(str, found))}.")
    for threat in found:
        threat.check_is_on_pixels()
    return next(iter(found), None)
