"""DeepFool and SDF(m, n) as published: each image is worked on until its label changes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at._core.norms import SparseNorm, project_onto_normal
from sdf_at.attacks.steps.boundary import (
    DEEPFOOL_NEWTON_STEPS,
    MOST_DEEPFOOL_STEPS,
    nearest_boundaries,
)
from sdf_at.attacks.steps.line_search import BestExamples
from sdf_at.attacks.steps.problem import Probe, Problem, Solution
from sdf_at.attacks.steps.roughness import normal_holds


@dataclass(frozen=True)
class Published:
    """SDF(`deepfool_steps`, `projections`). DeepFool is one round of SDF(m, 0)."""

    iterations: int
    deepfool_steps: int | None
    projections: int
    overshoot: float
    rivals: int

    def solve(self, problem: Problem, clean_margin: Tensor) -> Solution:
        """Where an image was not fooled, its perturbation is the last point reached.

        An image is settled if every projection found it orthogonal to the boundary, or nearly so.
        """
        perturbation, margin = torch.zeros_like(problem.origin), clean_margin
        best = BestExamples(problem, clean_margin)
        active = torch.ones_like(margin, dtype=torch.bool)
        aligned = torch.full_like(active, self.projections > 0)
        for _ in range(self.iterations):
            start = perturbation
            perturbation, margin = self._deepfool(problem, start, margin, active)
            best.offer(perturbation, problem.distance(perturbation), margin)
            if self.projections:
                # A projection lands just short of the boundary, so a loop of them would never
                # end. It is added to the round's start, and the line search takes back the excess.
                part = problem.subset(active)
                projected, was_aligned = self._project(part, perturbation[active])
                perturbation[active] = start[active] + projected
                aligned[active] &= was_aligned
                margin[active] = part.margin_at(perturbation[active])
            active = active & _unfinished(problem, start, perturbation, margin)
            if not active.any():
                break
        perturbation, found = best.finish(perturbation, margin, margin > 0)
        return Solution(perturbation, found, found & aligned & ~active)

    def _deepfool(
        self, problem: Problem, start: Tensor, margin: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        perturbation, margin, rows = start.clone(), margin.clone(), active.nonzero().squeeze(1)
        for taken in range(self.deepfool_steps or MOST_DEEPFOOL_STEPS):
            part, before = problem.subset(rows), perturbation[rows]
            step = nearest_boundaries(part, before, self.rivals, DEEPFOOL_NEWTON_STEPS)[1][0].step
            # Between two classes that overtake a target in turn, a fixed overshoot never crosses.
            # A sparse step is exact, and what it overshot the line search could not take back.
            times = taken if isinstance(problem.norm, SparseNorm) else 1 + taken * problem.targeted
            after = before + (1 + self.overshoot * times) * step
            perturbation[rows], margin[rows] = after, part.margin_at(after)
            rows = rows[_unfinished(part, before, after, margin[rows])]
            if not len(rows):
                break
        return perturbation, margin

    def _project(self, problem: Problem, perturbation: Tensor) -> tuple[Tensor, Tensor]:
        """Turn the perturbation towards the boundary's normal, and say if it was near to that."""
        aligned = perturbation.new_ones(len(perturbation), dtype=torch.bool)
        for _ in range(self.projections):
            probe = Probe(problem, perturbation)
            normal = probe.plane(problem.rivals(probe.logits, 1)[:, 0]).normal
            aligned &= normal_holds(problem, perturbation, normal)
            perturbation = project_onto_normal(
                problem.clip(perturbation), normal, problem.norm, problem.room
            )
        return perturbation, aligned


def _unfinished(problem: Problem, before: Tensor, after: Tensor, margin: Tensor) -> Tensor:
    """Not across yet, and still moving: a dead gradient or a NaN ends the work on an image."""
    return (margin <= 0) & (problem.point(before) != problem.point(after)).any(1)
