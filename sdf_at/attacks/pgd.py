"""PGD, for training examples."""

from torch import Tensor

from sdf_at.attacks.steps.ascent import LossSlope, ascent
from sdf_at.attacks.steps.problem import Problem


def pgd_perturbation(
    problem: Problem, slope: LossSlope, start: Tensor, epsilon: float, steps: int, step_size: float
) -> Tensor:
    """Projected gradient ascent (Madry et al., 2018): r ← limit(r + α steepest(∇ loss), ε)."""
    perturbation = problem.clip(start)
    for _ in range(steps):
        direction, _ = ascent(problem, slope, perturbation)
        perturbation = problem.clip(
            problem.norm.limit(perturbation + step_size * direction, epsilon)
        )
    return perturbation
