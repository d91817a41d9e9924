"""Fixed-budget attacks that make training examples: PGD and DDN."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdf_at.attacks._norms import choose_rows, scale_rows
from sdf_at.attacks._problem import Probe, Problem

# Logits -> the loss's gradient with respect to them. Only each row's direction matters.
LossSlope = Callable[[Tensor], Tensor]


def cross_entropy_slope(labels: Tensor) -> LossSlope:
    """p − onehot(y), divided by 1 − p_y so that it cannot round to zero on a confident image."""
    own = labels.unsqueeze(1)
    return lambda logits: logits.scatter(1, own, -torch.inf).softmax(1).scatter(1, own, -1.0)


def divergence_slope(clean_logits: Tensor) -> LossSlope:
    """The slope of KL(p(x) ‖ p(x′)): p(x′) − p(x)."""
    return lambda logits: logits.softmax(1) - clean_logits.float().softmax(1)


def pgd(
    problem: Problem, slope: LossSlope, start: Tensor, epsilon: float, steps: int, step_size: float
) -> Tensor:
    """Projected gradient ascent (Madry et al., 2018): r ← limit(r + α steepest(∇ loss), ε)."""
    perturbation = problem.clip(start)
    for _ in range(steps):
        direction, _ = _ascent(problem, slope, perturbation)
        perturbation = problem.clip(
            problem.norm.limit(perturbation + step_size * direction, epsilon)
        )
    return perturbation


def ddn(problem: Problem, steps: int) -> Tensor:
    """Decoupled direction and norm (Rony et al., 2019). An uncrossed image gives its last point.

    Each step ascends the loss, then rescales to a radius that shrinks by 5% if the point was
    adversarial and grows by 5% if not. adv-lib's and Foolbox's return no last point.
    """
    best = perturbation = torch.zeros_like(problem.origin)
    radius = problem.origin.new_ones(len(best))
    least = radius * torch.inf
    for step in range(steps):
        direction, logits = _ascent(problem, cross_entropy_slope(problem.classes), perturbation)
        crossed, length = problem.margin(logits) > 0, problem.norm.length(perturbation)
        better = crossed & (length < least)
        best, least = choose_rows(better, perturbation, best), length.where(better, least)
        radius = radius * torch.where(crossed, 0.95, 1.05)
        step_size = 0.01 + 0.99 * (1 + math.cos(math.pi * step / steps)) / 2
        heading = problem.norm.steepest(perturbation + step_size * direction)
        perturbation = problem.clip(scale_rows(heading, radius))
    return choose_rows(least.isfinite(), best, perturbation)


def _ascent(problem: Problem, slope: LossSlope, perturbation: Tensor) -> tuple[Tensor, Tensor]:
    probe = Probe(problem, perturbation)
    return problem.norm.steepest(probe.gradient(slope(probe.logits.float()))), probe.logits
