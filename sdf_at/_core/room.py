"""How far the values of flat rows (B, D) may move. Like the norms, it does not load torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


class Room(NamedTuple):
    """Points, and their bounds: two numbers, or two tensors of the points' shape."""

    point: Tensor
    low: Tensor | float
    high: Tensor | float

    def clamp(self, points: Tensor) -> Tensor:
        return points.clamp(self.low, self.high)  # type: ignore[arg-type]

    def after(self, move: Tensor) -> Room:
        moved = (self.point + move).clamp_(self.low, self.high)  # type: ignore[arg-type]
        return self._replace(point=moved)

    def clip(self, move: Tensor) -> Tensor:
        """What is left of a move inside the bounds."""
        return self.after(move).point.sub_(self.point)

    def towards(self, direction: Tensor) -> Tensor:
        """Each value's move to the bound that the direction points at. It may be infinite."""
        return (self.high - self.point).where(direction > 0, self.low - self.point)

    def within(self, reach: Tensor) -> Room:
        """The same, with each infinite bound brought in to its row's `reach` from the point."""
        ends = []
        for end, sign in ((self.low, -1), (self.high, 1)):
            given = self.point.new_zeros(self.point.shape) + end
            ends.append(given.where(given.isfinite(), self.point + sign * reach.unsqueeze(1)))
        return Room(self.point, *ends)
