"""DeepFool and SDF(m, n) as published: each image is worked on until its label changes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at.attacks._boundary import nearest_step
from sdf_at.attacks._line_search import search_ray
from sdf_at.attacks._norms import project_onto_normal
from sdf_at.attacks._problem import Probe, Problem

_DEEPFOOL_STEPS_TO_THE_END = 50
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Published:
    """SDF(`deepfool_steps`, `projections`). DeepFool is SDF(1, 0)."""

    iterations: int
    deepfool_steps: int | None
    projections: int
    overshoot: float
    rivals: int

    def solve(self, problem: Problem, clean_margin: Tensor) -> tuple[Tensor, Tensor]:
        """The perturbations, and which are adversarial. The others are the last points reached."""
        perturbation, margin = torch.zeros_like(problem.origin), clean_margin.clone()
        rows = torch.arange(len(margin), device=margin.device)
        for _ in range(self.iterations):
            part, before = problem.subset(rows), perturbation[rows]
            after, reached = self._deepfool(part, before, margin[rows])
            if self.projections:
                after = self._project(part, after)
                reached = part.margin_at(after)
            perturbation[rows], margin[rows] = after, reached
            rows = rows[_unfinished(part, before, after, reached)]
            if not len(rows):
                break
        return search_ray(problem, perturbation, clean_margin, margin)

    def _deepfool(self, problem: Problem, start: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        perturbation, margin = start.clone(), margin.clone()
        rows = torch.arange(len(margin), device=margin.device)
        for _ in range(self.deepfool_steps or _DEEPFOOL_STEPS_TO_THE_END):
            part, before = problem.subset(rows), perturbation[rows]
            step = nearest_step(part, Probe(part, before), before, self.rivals, _NEWTON_STEPS)
            after = before + (1 + self.overshoot) * step
            perturbation[rows], margin[rows] = after, part.margin_at(after)
            rows = rows[_unfinished(part, before, after, margin[rows])]
            if not len(rows):
                break
        return perturbation, margin

    def _project(self, problem: Problem, perturbation: Tensor) -> Tensor:
        """Turn the perturbation towards the normal of the boundary that it reached.

        A projection lands just short of the boundary, so a loop of them would never end. The
        last is therefore added to the perturbation, and the line search takes back the excess.
        """
        for remaining in reversed(range(self.projections)):
            probe = Probe(problem, perturbation)
            normal = probe.plane(problem.rivals(probe.logits, 1)[:, 0]).normal
            projection = project_onto_normal(problem.clip(perturbation), normal, problem.norm)
            perturbation = projection if remaining else perturbation + projection
        return perturbation


def _unfinished(problem: Problem, before: Tensor, after: Tensor, margin: Tensor) -> Tensor:
    """Not across yet, and still moving: a dead gradient or a NaN ends the work on an image."""
    return (margin <= 0) & (problem.point(before) != problem.point(after)).any(1)
