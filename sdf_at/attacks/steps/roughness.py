"""Tell, image by image, whether the network's linearised boundary can be trusted.

Surprises after a tiny step are noise, as on any naturally trained network, and the smooth
trajectory copes with that. A longer step may have passed thresholds that lead to a nearer boundary.
So the longer the step, the nearer to linear the network has to be along it.
"""

from torch import Tensor

from sdf_at.attacks.steps.problem import Problem

# A step's largest move of a pixel, as a fraction of the image's contrast. Tuned on training images.
_TINY_MOVE = 0.05
_SMALL_BUDGET = 15
_LINEAR_ALIGNMENT = 0.999
_MOST_MARGIN_LEFT_AFTER_TINY, _MOST_MARGIN_LEFT_AFTER_LONG = 0.9, 0.3


def is_rough(
    problem: Problem, step: Tensor, normal: Tensor, margin_left: Tensor, budget: int
) -> Tensor:
    """Judge a step from the image onto a linearised boundary, by what is found at its end.

    `margin_left` is the fraction of the clean margin that the step did not close.
    """
    tiny, long = _MOST_MARGIN_LEFT_AFTER_TINY, _MOST_MARGIN_LEFT_AFTER_LONG
    tuning = problem.norm.tuning
    long_move = tuning.long_move_on_small_budget if budget <= _SMALL_BUDGET else tuning.long_move
    strictness = _strictness(problem, step, long_move)
    most_left = tiny + (long - tiny) * strictness.clamp(0, 1)
    is_aligned = problem.norm.alignment(step, normal) > strictness.clamp(max=_LINEAR_ALIGNMENT)
    return (margin_left > most_left) | ~is_aligned


def normal_holds(problem: Problem, step: Tensor, normal: Tensor) -> Tensor:
    """Whether a step from the image is still a steep direction for the normal at its end."""
    strictness = _strictness(problem, step, problem.norm.tuning.long_move)
    return problem.norm.alignment(step, normal) > strictness.clamp(max=_LINEAR_ALIGNMENT)


def _strictness(problem: Problem, step: Tensor, long_move: float) -> Tensor:
    """0 for a tiny move and 1 for a long one, on a straight line."""
    move = problem.clip(step).abs().amax(1) / problem.contrast
    return (move - _TINY_MOVE) / (long_move - _TINY_MOVE)
