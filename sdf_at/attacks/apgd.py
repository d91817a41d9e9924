"""APGD (Croce and Hein, 2020) from the image itself, as Singh et al. (2023) train with it."""

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at._core.norms import choose_rows
from sdf_at.attacks.steps.ascent import cross_entropy_slope, loss_gradient
from sdf_at.attacks.steps.problem import Problem

_MOMENTUM, _LEAST_RISING = 0.25, 0.75
_FIRST_PERIOD, _PERIOD_SHRINKS, _LEAST_PERIOD = 0.22, 0.03, 0.06  # As fractions of the steps.


def apgd_perturbation(problem: Problem, epsilon: float, steps: int) -> Tensor:
    """The point of highest cross-entropy among those that it meets.

    After each period, an image whose loss has stalled halves its step and goes back to its best.
    """
    norm, room, slope = problem.norm, problem.room, cross_entropy_slope(problem.classes)

    def loss_of(logits: Tensor) -> Tensor:
        return functional.cross_entropy(logits.detach().float(), problem.classes, reduction="none")

    point = previous = best = torch.zeros_like(problem.origin)
    gradient, logits = loss_gradient(problem, slope, point)
    best_gradient, loss = gradient, loss_of(logits)
    best_loss = best_loss_at_check = loss
    size, rises = torch.full_like(loss, 2 * epsilon), torch.zeros_like(loss)
    has_halved = torch.ones_like(loss, dtype=torch.bool)
    period = next_check = max(int(_FIRST_PERIOD * steps), 1)

    for step in range(1, steps + 1):
        ahead = norm.project(point + norm.steepest_move(gradient, size, room), epsilon, room)
        if step > 1:
            ahead = point + (1 - _MOMENTUM) * (ahead - point) + _MOMENTUM * (point - previous)
        point, previous = norm.project(ahead, epsilon, room), point
        if step < steps:
            gradient, logits = loss_gradient(problem, slope, point)
        else:
            logits = problem.logits_at(problem.point(point))
        last_loss, loss = loss, loss_of(logits)
        rises += loss > last_loss
        is_best = loss > best_loss
        best, best_loss = choose_rows(is_best, point, best), loss.maximum(best_loss)
        best_gradient = choose_rows(is_best, gradient, best_gradient)

        if step == next_check:
            is_stuck = ~has_halved & (best_loss <= best_loss_at_check)
            has_halved = (rises <= _LEAST_RISING * period) | is_stuck
            size = torch.where(has_halved, size / 2, size)
            point = choose_rows(has_halved, best, point)
            gradient = choose_rows(has_halved, best_gradient, gradient)
            shorter = period - max(int(_PERIOD_SHRINKS * steps), 1)
            period = max(shorter, int(_LEAST_PERIOD * steps), 1)
            next_check, best_loss_at_check = step + period, best_loss
            rises = torch.zeros_like(rises)
    return best
