"""Tell, image by image, whether the network's linearised boundary can be trusted."""

import torch
from torch import Tensor

from sdf_at._core.norms import row_dot
from sdf_at.attacks.steps.problem import Problem

# Over a short step, a smooth network's normal turns by 60 degrees at most. A long one, which moves
# a pixel by this share of the image's contrast, may have passed thresholds that lead to a nearer
# boundary, so it is trusted only if the network is linear along it. Tuned on training images.
_LONG_MOVE = 0.35
_LEAST_ALIGNMENT_AFTER_SHORT, _LEAST_ALIGNMENT_AFTER_LONG = 0.5, 0.999


def normal_holds(problem: Problem, step: Tensor, normal: Tensor) -> Tensor:
    """Whether a step from the image is still a steep direction for the normal at its end.

    Their alignment is step·normal over the most that it could be, which in l2 is their cosine.
    """
    is_long = problem.clip(step).abs().amax(1) > _LONG_MOVE * problem.contrast()
    least = torch.where(is_long, _LEAST_ALIGNMENT_AFTER_LONG, _LEAST_ALIGNMENT_AFTER_SHORT)
    most = problem.norm.length(step) * problem.norm.dual_length(normal)
    return row_dot(step, normal) > least * most
