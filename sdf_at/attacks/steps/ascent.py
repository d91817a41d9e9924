"""The direction in which a loss rises fastest."""

from collections.abc import Callable

import torch
from torch import Tensor

from sdf_at.attacks.steps.problem import Probe, Problem

# Logits -> the loss's gradient with respect to them. Only each row's direction matters.
LossSlope = Callable[[Tensor], Tensor]


def cross_entropy_slope(labels: Tensor) -> LossSlope:
    """p − onehot(y), divided by 1 − p_y so that it cannot round to zero on a confident image."""
    own = labels.unsqueeze(1)
    return lambda logits: logits.scatter(1, own, -torch.inf).softmax(1).scatter(1, own, -1.0)


def margin_slope(labels: Tensor, targets: Tensor) -> LossSlope:
    own, other = labels.unsqueeze(1), targets.unsqueeze(1)
    return lambda logits: torch.zeros_like(logits).scatter(1, other, 1.0).scatter(1, own, -1.0)


def divergence_slope(clean_logits: Tensor) -> LossSlope:
    """The slope of KL(p(x) ‖ p(x′)): p(x′) − p(x)."""
    return lambda logits: logits.softmax(1) - clean_logits.float().softmax(1)


def loss_gradient(
    problem: Problem, slope: LossSlope, perturbation: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient, and the logits."""
    probe = Probe(problem, perturbation)
    return probe.gradient(slope(probe.logits.float())), probe.logits
