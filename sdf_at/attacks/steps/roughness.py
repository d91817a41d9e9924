"""Tell, image by image, whether the network's linearised boundary can be trusted."""

from torch import Tensor

from sdf_at._core.norms import row_dot
from sdf_at.attacks.steps.problem import Problem

# Normals that turn over a tiny step are noise, as on any naturally trained network, and the smooth
# walk copes with that. A longer step may have passed thresholds that lead to a nearer boundary. So
# the alignment asked for rises with the largest move of a pixel, as a share of the image's
# contrast: from none, up to that of a linear network. Tuned on training images.
_TINY_MOVE, _LONG_MOVE = 0.05, 0.35
_LINEAR_ALIGNMENT = 0.999


def normal_holds(problem: Problem, step: Tensor, normal: Tensor) -> Tensor:
    """Whether a step from the image is still a steep direction for the normal at its end.

    Their alignment is step·normal over the most that it could be, which in l2 is their cosine.
    """
    move = problem.clip(step).abs().amax(1) / problem.contrast()
    least = ((move - _TINY_MOVE) / (_LONG_MOVE - _TINY_MOVE)).clamp(0, _LINEAR_ALIGNMENT)
    most = problem.norm.length(step) * problem.norm.dual_length(normal)
    return row_dot(step, normal) > least * most
