"""Show inputs with any bounds to a library that takes every input to lie in [0, 1]."""

import torch
from torch import Tensor

from sdf_at._core.domain import Domain
from sdf_at._core.model_access import Model


class UnitBox:
    """Each value is shifted, and all are scaled alike, so that a ball stays a ball.

    Where the box is wider than a value's bounds, the model sees that value clamped.
    """

    def __init__(self, model: Model, inputs: Tensor, domain: Domain, radius: float) -> None:
        room = domain.room(inputs[:1])
        least, most = inputs.flatten(1).aminmax(dim=0)
        # No example lies further out than the radius, so that stands in for a missing bound.
        low, high = (torch.zeros_like(room.point)[0] + end for end in (room.low, room.high))
        low = low.flatten().where(low.flatten().isfinite(), least - radius)
        high = high.flatten().where(high.flatten().isfinite(), most + radius)
        self._model, self._inputs, self.scale = model, inputs, float((high - low).max())
        self._low, self._high = low.view(inputs.shape[1:]), high.view(inputs.shape[1:])
        self.points = ((inputs - self._low) / self.scale).clamp(0, 1)

    def __call__(self, points: Tensor) -> Tensor:
        low, high = self._low.to(points.device), self._high.to(points.device)
        values = low + self.scale * points
        # The gradient passes the clamp, so that a value beyond its bound can come back.
        return self._model(values + (values.minimum(high) - values).detach())

    def examples(self, points: Tensor) -> Tensor:
        """A value that was not moved comes back exactly."""
        return self._inputs + self.scale * (points - self.points)
