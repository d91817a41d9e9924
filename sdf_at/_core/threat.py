"""What an attacker may do: a norm, a radius, bounds and a mask."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS, Norm, NormName, format_radius, norm_named

_SPELLINGS = {"linfinity": "linf", "l∞": "linf", "l0pixels": "l0_pixels"}
_ROUNDING = 1e-5  # How much too long a sum over many values can make a change, as a fraction.


@dataclass(frozen=True, eq=False)
class ThreatModel:
    """The changes that an attacker may make to an input.

    >>> threat = ThreatModel("linf", 8 / 255)
    >>> str(threat), threat == ThreatModel.parse("linf:8/255")
    ('linf 8/255', True)

    Args:
        norm: `"l2"`, `"linf"`, `"l1"`, `"l0"` (changed values) or `"l0_pixels"` (changed pixels).
        radius: The longest change, in that norm.
        bounds: The lowest and the highest values: numbers, or tensors shaped like one input.
            None is unbounded.
        mask: True where a value may change, shaped like one input. By default, all may.
            A shape that broadcasts to one input will do too, for the mask and for the bounds.
    """

    norm: NormName
    radius: float
    bounds: Bounds = PIXEL_BOUNDS
    mask: Tensor | None = None
    domain: Domain = field(init=False, repr=False)

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "radius", float(self.radius))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"A threat model's radius is a number, not {self.radius!r}."
            ) from error
        object.__setattr__(self, "domain", Domain(self.bounds, self.mask))
        object.__setattr__(self, "mask", self.domain.mask)
        norm_named(self.norm).check_radius(self.radius, self.domain.width)

    @classmethod
    def parse(cls, text: str, bounds: Bounds = PIXEL_BOUNDS, mask: Tensor | None = None) -> Self:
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
        return cls(_SPELLINGS.get(name, name), radius, bounds, mask)

    @classmethod
    def within(cls, domain: Domain, norm: NormName, radius: float) -> Self:
        return cls(norm, radius, domain.bounds, domain.mask)

    def stored(self) -> str | dict[str, Any]:
        """For JSON or YAML: the text, and beside it any bounds or mask. `threat_models` reads it.

        >>> ThreatModel("l1", 12).stored(), ThreatModel("l0", 2, (0, None)).stored()
        ('l1:12', {'threat': 'l0:2', 'bounds': [0.0, None], 'mask': None})
        """
        return self.text if self.domain.is_pixels else {"threat": self.text, **self.domain.stored()}

    @property
    def geometry(self) -> Norm:
        return NORMS[self.norm]

    @property
    def text(self) -> str:
        """The norm and the radius, as `parse` reads them back exactly."""
        short = f"{self.norm}:{self.geometry.format_length(self.radius)}"
        is_exact = self.parse(short, bounds=None).radius == self.radius
        return short if is_exact else f"{self.norm}:{self.radius!r}"

    def __str__(self) -> str:
        return format_radius(self.norm, self.radius)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ThreatModel) and self.stored() == other.stored()

    def __hash__(self) -> int:
        return hash((self.norm, self.radius))

    def contains(self, examples: Tensor, inputs: Tensor) -> Tensor:
        """For each example, whether it is inside the mask, the bounds and, but for rounding, the
        ball."""
        limits, change = torch.finfo(inputs.dtype), (examples - inputs).abs()
        certain = (change - limits.eps * examples.abs()).clamp(min=limits.tiny) * (change > 0)
        length = self.geometry.for_shape(inputs.shape[1:]).length(certain.flatten(1))
        return self.domain.contains(examples, inputs) & (length <= self.radius * (1 + _ROUNDING))

    def project(self, examples: Tensor, inputs: Tensor) -> Tensor:
        """The examples, brought inside the mask, the ball and the bounds."""
        room, change = self.domain.room(inputs), (examples - inputs).flatten(1)
        change = change.nan_to_num(0.0, 0.0, 0.0) * (room.low < room.high)
        change = self.geometry.for_shape(inputs.shape[1:]).project(change, self.radius, room)
        return room.after(change).point.where(change != 0, room.point).view(inputs.shape)

    def random_perturbation(self, inputs: Tensor) -> Tensor:
        norm = self.geometry.for_shape(inputs.shape[1:])
        noise = norm.sample_inside(self.domain.room(inputs), self.radius)
        return self.project(inputs + noise.view(inputs.shape), inputs) - inputs


PAPER_THREAT = ThreatModel("l2", 0.5)

_Threat = ThreatModel | str | Mapping[str, Any]
Threats = _Threat | Iterable[_Threat] | None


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
    elif isinstance(given, Mapping) and {"threat"} <= set(given) <= {"threat", "bounds", "mask"}:
        bounds, mask = given.get("bounds", PIXEL_BOUNDS), given.get("mask")
        found = [ThreatModel.parse(str(given["threat"]), bounds, mask)]
    elif isinstance(given, list | tuple):
        found = [threat for one in given for threat in threat_models(one)]
    else:
        raise InputError(f"threat is a ThreatModel or text such as 'linf:8/255', not {given!r}.")
    return list(dict.fromkeys(found))


def domain_of(threats: Sequence[ThreatModel]) -> Domain:
    """The bounds and the mask, which threat models that are used together must share."""
    for other in threats[1:]:
        if other.domain != threats[0].domain:
            raise InputError(
                f"The threat models {threats[0]} and {other} differ in their bounds or mask. Give "
                "each the same, as a ThreatModel: text stands for [0, 1] and no mask."
            )
    return threats[0].domain if threats and not threats[0].domain.is_pixels else PIXELS


def describe_union(threats: Iterable[object]) -> str:
    *first, last = map(str, threats)
    return f"the union of {', '.join(first)} and {last}"


def one_threat_model(given: Threats, user: str) -> ThreatModel | None:
    found = threat_models(given)
    if len(found) > 1:
        raise InputError(f"{user} takes one threat model, not {' and '.join(map(str, found))}.")
    return next(iter(found), None)
