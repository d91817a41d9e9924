"""SDF's first step alone, with a length for each image."""

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_sizes
from sdf_at._core.norms import NORMS, NormName
from sdf_at.attacks import Probe
from sdf_at.training.adversaries.base import Adversary
from sdf_at.training.adversaries.pgd import PGD
from sdf_at.training.adversaries.sdf import SuperDeepFool
from sdf_at.training.adversaries.two_kinds import TwoKinds

_PUSH_OVER_RADIUS, _CAP_OVER_RADIUS = 0.32, 1.2  # Those of the recipe speedrun.
_OVERSHOOT, _MANY_STEPS = 0.3, 12


class OnePass(Adversary):
    """Moves each image to `push` beyond its linearised boundary, for one gradient.

    A misclassified image moves too, unless it is that far beyond already.

    Args:
        push: How far beyond the boundary an example lies.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`.
        cap: Longer perturbations are cut down to this norm.
    """

    def __init__(self, push: float = 0.2, norm: NormName = "l2", cap: float | None = 0.7) -> None:
        super().__init__(norm, cap)
        check_sizes(push=push)
        self.push = push

    @classmethod
    def lengths_for(cls, norm: NormName, radius: float | None) -> dict[str, float | None]:
        radius = NORMS[norm].usual_radius if radius is None else radius
        return {"push": _PUSH_OVER_RADIUS * radius, "cap": _CAP_OVER_RADIUS * radius}

    def with_steps(self, steps: int) -> Adversary:
        """It goes on as budgeted SDF, or as PGD in a norm where that trains better.

        A network on which SDF needs many steps is learning to mislead it, so PGD then joins in.
        """
        if steps == 1:
            return self
        if self.cap is not None and not NORMS[self.norm].trains_on_sdf:
            return PGD(self.cap, steps, norm=self.norm, schedule="falling")
        if self.cap is not None and steps >= _MANY_STEPS:
            return TwoKinds(steps, self.norm, self.cap, _OVERSHOOT)
        return SuperDeepFool(steps, norm=self.norm, cap=self.cap, overshoot=_OVERSHOOT)

    @property
    def fixed_shapes(self) -> bool:
        return True

    def expected_passes(self, classes: int) -> float:
        return 2

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem = self._problem(model, images, labels)
        probe = Probe(problem, torch.zeros_like(problem.origin))
        rivals = probe.logits.to(problem.origin).scatter(1, problem.classes[:, None], -torch.inf)
        normal = probe.normal(rivals.softmax(1))
        distance = problem.norm.length_to_gain(normal, -problem.margin(probe.logits), problem.room)
        return problem.norm.steepest_move(normal, (distance + self.push).clamp(min=0), problem.room)
