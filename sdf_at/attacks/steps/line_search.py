"""The search along a ray that ends every attack."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, scale_rows
from sdf_at.attacks.steps.problem import Problem

# The search ends once it expects to gain less than this fraction of the distance.
TOLERANCE = 1e-3
_MAX_PASSES = 12


def search_ray(
    problem: Problem,
    perturbation: Tensor,
    clean_margin: Tensor,
    margin: Tensor,
    tolerance: Tensor | float = TOLERANCE,
) -> tuple[Tensor, Tensor]:
    """Scale each perturbation to just past the boundary; return it and whether it is adversarial.

    `margin` is the one at the perturbation. A perturbation that has not crossed is stretched
    first, and is returned as it came if that fails. Secant steps stand in for bisection: the
    margin is nearly linear along the ray, so two or three forward passes are usually enough.
    """
    # Each is a scale above its margin, (2, B). Until a point has crossed, `outer` is the image.
    inner = outer = torch.stack([torch.zeros_like(margin), clean_margin])
    tried = torch.stack([torch.ones_like(margin), margin])
    halved = torch.stack([torch.ones_like(margin), torch.full_like(margin, 0.5)])
    searching, had_crossed = problem.distance(perturbation) > 0, margin <= 0
    for attempt in range(_MAX_PASSES + 1):
        crossed = tried[1] > 0
        # An end that stays where it is counts for less each time (the Illinois rule).
        stays = inner.where(crossed, outer)
        stays = (halved * stays).where((crossed == had_crossed) & (outer[0] > 0), stays)
        inner, outer = stays.where(crossed, tried), tried.where(crossed, stays)
        had_crossed = crossed
        found = outer[0] > 0
        crossing = inner[0].lerp(outer[0], (inner[1] / (inner[1] - outer[1])).nan_to_num_(0.5))
        searching &= ~found | (crossing < outer[0] * (1 - tolerance))
        rows = searching.nonzero().squeeze(1)
        if not len(rows) or attempt == _MAX_PASSES:
            break
        stretched = crossing.maximum(inner[0]).mul_(1 + tolerance / 2 * 3**attempt)
        scale = crossing.mul_(1 + tolerance / 4).where(found, stretched.minimum(2 * inner[0]))[rows]
        margin = problem.subset(rows).margin_at(scale_rows(perturbation[rows], scale))
        tried[:, rows] = torch.stack([scale, margin])
    return scale_rows(perturbation, outer[0].where(found, 1.0)), found


class BestExamples(NamedTuple):
    """Each image's nearest adversarial point so far. `distance` is infinite until there is one."""

    perturbation: Tensor
    margin: Tensor
    distance: Tensor

    @classmethod
    def none_yet(cls, problem: Problem, clean_margin: Tensor) -> Self:
        distance = torch.full_like(clean_margin, torch.inf)
        return cls(torch.zeros_like(problem.origin), clean_margin.clone(), distance)

    def offer(self, perturbation: Tensor, margin: Tensor, distance: Tensor) -> None:
        """In place, so that whoever holds a slice of the rows sees it."""
        better = (margin > 0) & (distance < self.distance)
        torch.where(better.unsqueeze(1), perturbation, self.perturbation, out=self.perturbation)
        torch.where(better, margin, self.margin, out=self.margin)
        torch.where(better, distance, self.distance, out=self.distance)

    def finish(
        self,
        problem: Problem,
        clean_margin: Tensor,
        last: Tensor,
        margin: Tensor,
        promising: Tensor,
        tolerance: Tensor | float = TOLERANCE,
    ) -> tuple[Tensor, Tensor]:
        """Search the last point's ray where it is `promising`, and the nearest one's elsewhere."""
        use_last = promising | self.distance.isinf()
        ray = choose_rows(use_last, last, self.perturbation)
        margin = margin.where(use_last, self.margin)
        perturbation, found = search_ray(problem, ray, clean_margin, margin, tolerance)
        keep = self.distance < problem.distance(perturbation).where(found, torch.inf)
        return choose_rows(keep, self.perturbation, perturbation), found | keep
