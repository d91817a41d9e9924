"""The rough trajectory's step in l1 and l0.

A sparse perturbation moves a few values a long way, so the gradient at the image says little about
which to move. The step is Adam's, which remembers where the gradient has been large. It is then
projected, in Adam's own metric, onto the ball at whose edge the boundary is expected.
"""

import torch
from torch import Tensor

from sdf_at._core.norms import L1, SparseNorm, choose_rows, ratio
from sdf_at.attacks.steps.boundary import Boundary
from sdf_at.attacks.steps.plan import Schedule
from sdf_at.attacks.steps.rough_trajectory import START_OVER_REACH, RoughTrajectory
from sdf_at.attacks.steps.trajectory import Response, Search, Trajectory, cosine_fall

# Tuned on training images. A pair holds the values for the first restart, which begins near the
# image, and for the others, which begin by moving most values and so pass their thresholds.
_BETA_1 = (0.6, 0.8)
_PRECONDITIONING_POWER = (0.5, 1.0)
_DENSE_START = 0.6  # Of the longest change that the bounds allow.
_DENSE_UNTIL = 0.3  # The progress by which its radius has fallen to the best distance so far.
# A count cannot tell which values to keep. So dense restarts prune in l1 until this progress.
_RELAXED_UNTIL = 0.7
_LEAST_SPREAD = 1e-4  # Of a value's gradients, over the largest.


class SparseTrajectory(RoughTrajectory):
    def __init__(self, search: Search, schedule: Schedule, classes: int) -> None:
        super().__init__(search, schedule, classes)
        assert isinstance(search.problem.norm, SparseNorm)
        self._norm, self._restarts = search.problem.norm, 0
        self._momentum_weight = self._squares_weight = 0.0

    def _prepare(self, nearest: Boundary) -> None:
        problem = self._problem
        self._room = problem.room.within(2 * problem.contrast.maximum(nearest.step.abs().amax(1)))
        self._widths = torch.as_tensor(self._room.high - self._room.low)
        self._widest_start = _DENSE_START * self._norm.length(self._widths)
        reach = problem.distance(nearest.step)
        self._start_radius = self._widest_start.minimum(START_OVER_REACH * reach)

    def _best_restart(self, boundaries: list[Boundary]) -> Trajectory:
        """A restart's last point is often on its way between two choices of values."""
        end, best = (yield from super()._best_restart(boundaries)), self._search.best
        return choose_rows(best.distance.isfinite(), best.perturbation, end)

    def _set_out(self, boundary: Boundary) -> Tensor:
        """The step onto the boundary, which on a linear model is already the answer."""
        self._forget()
        self._restarts += 1
        if self._restarts > 1:
            self._start_radius = self._widest_start
        return self._problem.clip(boundary.step)

    def _forget(self) -> None:
        self._momentum_weight = 0.0

    def _step(
        self, here: Tensor, response: Response, progress: float, least_radius: Tensor
    ) -> Tensor:
        margin, normal = response.margin, response.normal
        norm, is_dense = self._norm, self._restarts > 1
        start, widest = self._start_radius, self._search.best.distance
        if is_dense and progress < _RELAXED_UNTIL and norm.is_count:
            norm = L1()
            size = ratio(norm.length(self._widths), self._norm.length(self._widths))
            start, widest, least_radius = size * start, size * widest, size * least_radius
        gain = (normal * here).abs().sum(1)  # Only the values that are in use count.
        radius = self._radius(response, norm.length(here), gain, progress).maximum(least_radius)
        if is_dense and progress < _DENSE_UNTIL:
            radius = radius if self._momentum_weight else start
            fall = progress / _DENSE_UNTIL
            widest = start ** (1 - fall) * widest.minimum(start) ** fall
        radius = norm.rounded(radius.minimum(norm.just_below(widest)), up=~(margin > 0))

        # Each value is measured in its own range, so that features may have any scales.
        normal = normal * self._widths
        self._momentum_weight = 1 + _BETA_1[is_dense] * self._momentum_weight
        self._squares_weight = 1 + norm.beta_2 * self._squares_weight
        self._momentum = normal.lerp(self._momentum, 1 - 1 / self._momentum_weight)
        self._squares = normal.square().lerp(self._squares, 1 - 1 / self._squares_weight)
        spread = self._squares.sqrt()
        largest = spread.amax(1, keepdim=True)
        ease = (ratio(spread, largest) + _LEAST_SPREAD) ** -_PRECONDITIONING_POWER[is_dense]
        most = self._widths if norm.is_count else self._widths.minimum(radius.unsqueeze(1))
        step = cosine_fall(*norm.turn, progress) * most * ease * ratio(self._momentum, largest)
        metric = (ease * self._widths * most).clamp(min=torch.finfo(ease.dtype).tiny)
        return norm.project(here + step, radius, self._room, metric)
