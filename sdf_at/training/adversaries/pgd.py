"""PGD as a training adversary."""

from typing import Literal

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.norms import NormName
from sdf_at.attacks import (
    cross_entropy_slope,
    divergence_slope,
    falling_pgd,
    pgd_perturbation,
)
from sdf_at.training.adversaries.base import Adversary


class PGD(Adversary):
    """Maximises a loss within ε, from a random start.

    Args:
        epsilon: The radius.
        steps: Number of gradient steps.
        step_size: Length of each step; by default 2.5 ε / steps, or 1.25 ε if they fall.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`.
        loss: `cross_entropy`, or TRADES's `divergence` from the clean prediction.
        schedule: `falling` shortens the steps towards 0, which finds more with few of them.
    """

    def __init__(
        self,
        epsilon: float = 128 / 255,
        steps: int = 10,
        step_size: float | None = None,
        norm: NormName = "l2",
        loss: Literal["cross_entropy", "divergence"] = "cross_entropy",
        schedule: Literal["constant", "falling"] = "constant",
    ) -> None:
        super().__init__(norm)
        check_counts(steps=steps)
        check_sizes(epsilon=epsilon, step_size=step_size)
        self.epsilon, self.steps, self.loss = epsilon, steps, loss
        usual = 1.25 * epsilon if schedule == "falling" else 2.5 * epsilon / steps
        self.step_size, self.schedule = usual if step_size is None else step_size, schedule

    @property
    def fixed_shapes(self) -> bool:
        return True

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem = self._problem(model, images, labels)
        if self.loss == "divergence":
            # Its gradient is 0 at the image itself; TRADES starts just beside it.
            slope = divergence_slope(problem.logits_at(problem.origin))
            start = 1e-3 * torch.randn_like(problem.origin)
        else:
            slope = cross_entropy_slope(problem.classes)
            start = problem.norm.sample_inside(problem.room, self.epsilon)
        search = problem, slope, start, self.epsilon, self.steps, self.step_size
        return falling_pgd(*search)[0] if self.schedule == "falling" else pgd_perturbation(*search)
