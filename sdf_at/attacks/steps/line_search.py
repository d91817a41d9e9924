"""The search along a ray that ends every attack."""

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, scale_rows
from sdf_at.attacks.steps.problem import Problem

# The search ends once it expects to gain less than this fraction of the distance.
_TOLERANCE = 1e-3
_MAX_PASSES = 12


def search_ray(
    problem: Problem,
    perturbation: Tensor,
    clean_margin: Tensor,
    margin: Tensor,
    tolerance: Tensor | float = _TOLERANCE,
) -> tuple[Tensor, Tensor]:
    """Scale each perturbation to just past the boundary; return it and whether it is adversarial.

    `margin` is the one at the perturbation. A perturbation that has not crossed is stretched
    first, and is returned as it came if that fails. Secant steps stand in for bisection: the
    margin is nearly linear along the ray, so two or three forward passes are usually enough.
    """
    bracket = _Bracket(clean_margin)
    scale = torch.ones_like(margin)
    searching = problem.distance(perturbation) > 0
    for attempt in range(_MAX_PASSES + 1):
        bracket.narrow(scale, margin, searching)
        crossing = bracket.crossing()
        searching &= ~(bracket.found & (crossing > bracket.outer * (1 - tolerance)))
        rows = searching.nonzero().squeeze(1)
        if not len(rows) or attempt == _MAX_PASSES:
            break
        stretch = bracket.stretch(clean_margin, 1 + tolerance / 2 * 3**attempt)
        scale = (crossing * (1 + tolerance / 4)).where(bracket.found, stretch)
        tried = problem.subset(rows).margin_at(scale_rows(perturbation[rows], scale[rows]))
        margin = margin.index_put((rows,), tried)
    return scale_rows(perturbation, bracket.outer.where(bracket.found, 1.0)), bracket.found


class BestExamples:
    """Each image's nearest adversarial point so far. `distance` is infinite until there is one."""

    def __init__(self, problem: Problem, clean_margin: Tensor) -> None:
        self._problem, self._clean_margin = problem, clean_margin
        self.perturbation, self.margin = torch.zeros_like(problem.origin), clean_margin
        self.distance = torch.full_like(clean_margin, torch.inf)

    def offer(self, perturbation: Tensor, distance: Tensor, margin: Tensor) -> None:
        better = (margin > 0) & (distance < self.distance)
        self.perturbation = choose_rows(better, perturbation, self.perturbation)
        self.margin = margin.where(better, self.margin)
        self.distance = distance.where(better, self.distance)

    def finish(
        self,
        last: Tensor,
        margin: Tensor,
        promising: Tensor,
        tolerance: Tensor | float = _TOLERANCE,
    ) -> tuple[Tensor, Tensor]:
        """Search the last point's ray where it is `promising`, and the nearest one's elsewhere."""
        use_last = promising | self.distance.isinf()
        ray, margin = (
            choose_rows(use_last, last, self.perturbation),
            margin.where(use_last, self.margin),
        )
        perturbation, found = search_ray(self._problem, ray, self._clean_margin, margin, tolerance)
        keep = self.distance < self._problem.distance(perturbation).where(found, torch.inf)
        return choose_rows(keep, self.perturbation, perturbation), found | keep


class _Bracket:
    """For each ray, the largest scale known to fall short and the smallest known to cross."""

    def __init__(self, clean_margin: Tensor) -> None:
        self.inner, self.inner_margin = torch.zeros_like(clean_margin), clean_margin
        self.outer = self.outer_margin = torch.full_like(clean_margin, torch.inf)
        self._crossings_in_a_row = torch.zeros_like(clean_margin)

    @property
    def found(self) -> Tensor:
        return self.outer.isfinite()

    def narrow(self, scale: Tensor, margin: Tensor, rows: Tensor) -> None:
        crossed, short = rows & (margin > 0), rows & ~(margin > 0)
        self.outer = scale.where(crossed, self.outer)
        self.outer_margin = margin.where(crossed, self.outer_margin)
        self.inner = scale.where(short, self.inner)
        self.inner_margin = margin.where(short, self.inner_margin)
        streak = self._crossings_in_a_row
        moved = torch.where(crossed, streak.clamp(min=0) + 1, streak.clamp(max=0) - 1)
        self._crossings_in_a_row = moved.where(rows, streak)

    def crossing(self) -> Tensor:
        """The secant's zero. An end that never moves counts for less (the Illinois rule)."""
        streak = self._crossings_in_a_row
        inner = -self.inner_margin * 0.5 ** (streak - 1).clamp(min=0)
        outer = self.outer_margin * 0.5 ** (-streak - 1).clamp(min=0)
        return self.inner.lerp(self.outer, (inner / (inner + outer)).nan_to_num(0.5))

    def stretch(self, clean_margin: Tensor, at_least: Tensor | float) -> Tensor:
        """Where the secant from the clean image crosses, and a little more, up to twice as far."""
        growth = (clean_margin / (clean_margin - self.inner_margin)).nan_to_num(1.0).clamp(min=1)
        return self.inner * (growth * at_least).clamp(max=2)
