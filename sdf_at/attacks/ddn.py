"""DDN, for training examples."""

import math

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, scale_rows
from sdf_at.attacks.steps.ascent import cross_entropy_slope, loss_gradient
from sdf_at.attacks.steps.problem import Problem


def ddn_perturbation(problem: Problem, steps: int) -> Tensor:
    """Decoupled direction and norm (Rony et al., 2019). An uncrossed image gives its last point.

    Each step ascends the loss, then rescales to a radius that shrinks by 5% if the point was
    adversarial and grows by 5% if not. adv-lib's and Foolbox's return no last point.
    """
    best = perturbation = torch.zeros_like(problem.origin)
    scale = 2 * problem.norm.usual_radius  # Of the first radius and step: 1 in l2, as published.
    radius = problem.origin.new_full((len(best),), scale)
    least = radius * torch.inf
    for step in range(steps):
        gradient, logits = loss_gradient(
            problem, cross_entropy_slope(problem.classes), perturbation
        )
        crossed, length = problem.margin(logits) > 0, problem.norm.length(perturbation)
        better = crossed & (length < least)
        best, least = choose_rows(better, perturbation, best), length.where(better, least)
        radius = radius * torch.where(crossed, 0.95, 1.05)
        step_size = 0.01 + 0.99 * (1 + math.cos(math.pi * step / steps)) / 2
        heading = problem.norm.unit(
            perturbation + scale * step_size * problem.norm.steepest(gradient)
        )
        perturbation = problem.clip(scale_rows(heading, radius))
    return choose_rows(least.isfinite(), best, perturbation)
