"""PGD, for training examples and for quick checks at a fixed radius."""

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows
from sdf_at.attacks.steps.ascent import LossSlope, cross_entropy_slope, loss_gradient, margin_slope
from sdf_at.attacks.steps.problem import Problem

_FALL = 1.5


def pgd_perturbation(
    problem: Problem, slope: LossSlope, start: Tensor, epsilon: float, steps: int, step_size: float
) -> Tensor:
    """Projected gradient ascent (Madry et al., 2018): r ← limit(r + α steepest(∇ loss), ε)."""
    perturbation, norm, room = problem.clip(start), problem.norm, problem.room
    for _ in range(steps):
        gradient, _ = loss_gradient(problem, slope, perturbation)
        move = norm.steepest_move(gradient, step_size, room.after(perturbation))
        perturbation = norm.project(perturbation + move, epsilon, room)
    return perturbation


def falling_pgd(
    problem: Problem,
    slope: LossSlope,
    start: Tensor,
    epsilon: float,
    steps: int,
    first_step: float,
    stops: bool = False,
) -> tuple[Tensor, Tensor]:
    """PGD whose steps fall towards 0, as APGD's do: long ones explore, and short ones refine.

    Returns the last points, and which images were misclassified at any point before those.
    With `stops`, such an image stays at that point.
    """
    perturbation, norm, room = problem.clip(start), problem.norm, problem.room
    fooled = torch.zeros_like(problem.classes, dtype=torch.bool)
    for step in range(steps):
        gradient, logits = loss_gradient(problem, slope, perturbation)
        fooled |= problem.at_goal(logits)
        # A value on a bound cannot move outwards, so it takes no part of the step's length.
        here, size = room.after(perturbation), first_step * (1 - step / steps) ** _FALL
        move = norm.steepest_move(problem.unblocked(perturbation, gradient), size, here)
        moved = problem.clip(norm.project(room.clip(perturbation + move), epsilon, room))
        perturbation = choose_rows(fooled, perturbation, moved) if stops else moved
    return perturbation, fooled


def search_within(
    problem: Problem, epsilon: float, steps: int, rank: int | None = None
) -> tuple[Tensor, Tensor]:
    """Search at a fixed radius, which misleads in other ways than a search for the least one.

    It raises the cross-entropy or, with a `rank`, the margin to that one of the other classes.
    Returns the perturbations, and which of them fool the model.
    """
    slope = cross_entropy_slope(problem.classes)
    if rank is not None:
        target = problem.rivals(problem.logits_at(problem.origin), rank + 1)[:, -1]
        slope = margin_slope(problem.classes, target)
    start = problem.norm.sample_inside(problem.room, epsilon)
    last, fooled = falling_pgd(problem, slope, start, epsilon, steps, 2 * epsilon, stops=True)
    return last, fooled | problem.at_goal(problem.logits_at(problem.point(last)))


def is_fooled_within(
    problem: Problem, epsilon: float, steps: int, rank: int | None = None
) -> Tensor:
    return search_within(problem, epsilon, steps, rank)[1]
