"""Where an example may lie, whatever the norm: inside bounds, and changed only under a mask."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.errors import InputError, OutOfBoundsError
from sdf_at._core.room import Room

Bound = float | Tensor
Bounds = tuple[Bound | None, Bound | None] | None
PIXEL_BOUNDS = (0.0, 1.0)

_ROUNDING = 1e-5  # How far outside its bounds undoing a normalisation can leave a value.


class Domain:
    """Bounds and a mask, each a number or anything that broadcasts to one input.

    >>> domain = Domain((None, [1, 2, 3]), mask=[True, True, False])
    >>> domain.clip(torch.tensor([[-9.0, 9, 9]]), torch.zeros(1, 3))
    tensor([[-9.,  2.,  0.]])

    Attributes:
        low: A number, which is infinite if there is no bound, or a float64 tensor.
        high: Likewise.
        mask: True where a value may change, or None if all may.
    """

    def __init__(self, bounds: Bounds = PIXEL_BOUNDS, mask: Any = None) -> None:
        self.low, self.high = _read_bounds(bounds)
        self.mask = None if mask is None else _read_mask(mask)
        self._limits_by_layout: dict[Any, tuple[Bound, Bound, Tensor | None]] = {}

    @property
    def is_pixels(self) -> bool:
        """Whether it is [0, 1] with no mask, which other libraries' attacks take for granted."""
        return self.mask is None and self == PIXELS

    @property
    def width(self) -> float:
        """The widest range of a value."""
        return float(torch.as_tensor(self.high - self.low).max())

    @property
    def bounds(self) -> Bounds:
        return self.low, self.high

    def __str__(self) -> str:
        """
        >>> str(Domain((0, None), mask=[1, 1, 0, 0]))
        'bounds [0, inf], and a mask that lets 50% of the values change'
        """
        is_uniform = not isinstance(self.low, Tensor)
        text = f"bounds [{self.low:g}, {self.high:g}]" if is_uniform else "bounds for each value"
        if self.mask is None:
            return text
        movable = 100 * float(self.mask.float().mean())
        return f"{text}, and a mask that lets {movable:.3g}% of the values change"

    def stored(self) -> dict[str, Any]:
        """As JSON or YAML can hold it. `Domain(**stored)` reads it back exactly."""
        bounds = [_stored_bound(bound) for bound in (self.low, self.high)]
        return {"bounds": bounds, "mask": None if self.mask is None else self.mask.int().tolist()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self.stored() == other.stored()

    def __hash__(self) -> int:
        return hash(self.width)

    def room(self, inputs: Tensor) -> Room:
        """The inputs as flat rows. A value that the mask fixes is its own two bounds."""
        (low, high, mask), rows = self._flat(inputs), inputs.detach().flatten(1)
        if mask is not None:
            return Room(rows, torch.where(mask, low, rows), torch.where(mask, high, rows))
        if isinstance(low, Tensor) and isinstance(high, Tensor):
            return Room(rows, low.expand_as(rows), high.expand_as(rows))
        return Room(rows, low, high)

    def clip(self, examples: Tensor, inputs: Tensor) -> Tensor:
        return self.room(inputs).clamp(examples.flatten(1)).view(inputs.shape)

    def contains(self, examples: Tensor, inputs: Tensor) -> Tensor:
        """For each example, whether every value that was changed keeps to the bounds and mask."""
        inside = (self.clip(examples, inputs) == examples) | (examples == inputs)
        return (inside & examples.isfinite()).flatten(1).all(1)

    def check(self, inputs: Tensor) -> None:
        """Refuse inputs that the bounds or the mask do not fit, or that lie outside the bounds."""
        (low, high, _), rows = self._flat(inputs), inputs.detach().flatten(1)
        if not rows.numel():
            return
        lowest, highest = rows.amin(0), rows.amax(0)
        if not (lowest.abs() + highest.abs()).amax() < math.inf:
            raise InputError("images hold NaN or infinite values.")
        ends = torch.stack([lowest.new_zeros(lowest.shape) + end for end in (low, high)])
        size = ends.abs().nan_to_num(posinf=0.0).amax(0)
        hair = _ROUNDING * (size if isinstance(low, Tensor) else size.clamp(min=1))
        outside = (lowest < ends[0] - hair) | (highest > ends[1] + hair)
        if not outside.any():
            return
        if not isinstance(low, Tensor):
            raise OutOfBoundsError(
                f"images run from {lowest.min():.6g} to {highest.max():.6g}, outside the bounds "
                f"[{low:g}, {high:g}]. Inputs must lie in the bounds, and the model must "
                "normalise them itself."
            )
        first = outside.nonzero()[0, 0]
        place = [int(index) for index in torch.unravel_index(first.cpu(), inputs.shape[1:])]
        raise OutOfBoundsError(
            f"At position {place}, the inputs run from {lowest[first]:.6g} to "
            f"{highest[first]:.6g}, outside the bounds [{ends[0, first]:g}, {ends[1, first]:g}]. "
            f"{int(outside.sum())} of {len(outside)} positions have an input outside its bounds."
        )

    def _flat(self, inputs: Tensor) -> tuple[Bound, Bound, Tensor | None]:
        """The bounds and the mask for these inputs, as numbers or as flat tensors (D,).

        They are kept, so that a training step copies nothing to its device.
        """
        key = (inputs.shape[1:], inputs.dtype, inputs.device)
        if key not in self._limits_by_layout:
            with torch.inference_mode(False):
                low, high = self.low, self.high
                if isinstance(low, Tensor) and isinstance(high, Tensor):
                    low, high = (_spread("bounds", end, inputs).to(inputs) for end in (low, high))
                mask = None if self.mask is None else _spread("mask", self.mask, inputs)
                self._limits_by_layout[key] = low, high, mask
        return self._limits_by_layout[key]


def _read_bounds(bounds: Any) -> tuple[Bound, Bound]:
    """Two numbers, or two tensors of one shape."""
    try:
        if isinstance(bounds, str | Mapping):
            raise TypeError(bounds)
        lowest, highest = (None, None) if bounds is None else bounds
        low, high = torch.broadcast_tensors(
            _read_bound(lowest, -math.inf), _read_bound(highest, math.inf)
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            "bounds are None or (lowest, highest), each a number or a tensor shaped like one "
            f"input, not {bounds!r}."
        ) from error
    if not ((high - low >= 0).all() and (high > low).any()):
        raise InputError(f"bounds are (lowest, highest), not {bounds}.")
    return (low.clone(), high.clone()) if low.ndim else (float(low), float(high))


def _read_bound(bound: Any, absent: float) -> Tensor:
    def filled(part: Any) -> Any:
        if isinstance(part, list | tuple):
            return [filled(one) for one in part]
        return absent if part is None else part

    return _tensor_of(filled(bound))


def _read_mask(mask: Any) -> Tensor:
    try:
        values = _tensor_of(mask)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"mask is a tensor shaped like one input, not {mask!r}.") from error
    if not ((values == 0) | (values == 1)).all():
        raise InputError("mask holds True or 1 where a value may change, and False or 0 elsewhere.")
    return values.bool()


def _tensor_of(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    # An array may be read-only or have negative strides, and a table's column is no sequence.
    return torch.tensor(getattr(values, "tolist", lambda: values)(), dtype=torch.float64)


def _stored_bound(bound: Bound) -> Any:
    """None stands for no bound, as JSON has no infinity."""

    def finite(part: Any) -> Any:
        if isinstance(part, Sequence):
            return [finite(one) for one in part]
        return part if math.isfinite(part) else None

    return finite(bound.tolist() if isinstance(bound, Tensor) else bound)


def _spread(name: str, values: Tensor, inputs: Tensor) -> Tensor:
    try:
        spread = values.broadcast_to((1, *inputs.shape[1:]))
    except RuntimeError:
        raise InputError(
            f"The shape of the {name}, {tuple(values.shape)}, does not fit one input, whose shape "
            f"is {tuple(inputs.shape[1:])}. All inputs share the {name}."
        ) from None
    return spread.flatten().to(inputs.device)


PIXELS = Domain()
