"""Keep examples adversarial when they are stored with a fixed number of grey levels."""

import torch
from torch import Tensor

from sdf_at._core.norms import ratio
from sdf_at.attacks.steps.problem import Problem

# Rounding erases whatever is below half a level, so small perturbations must grow a lot.
_STRETCHES = [1 + 0.02 * (1.5**attempt - 1) for attempt in range(25)]
_SAME_VALUE = 1e-6


def round_to_levels(problem: Problem, perturbation: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Round each example, stretching its perturbation until the rounded one is adversarial.

    Returns the rounded examples, and which of them are adversarial.
    """
    examples = problem.origin.clone()
    found = torch.zeros(len(examples), dtype=torch.bool, device=examples.device)
    for stretch in _STRETCHES:
        rows = (~found).nonzero().squeeze(1)
        if not len(rows):
            break
        part = problem.subset(rows)
        examples[rows] = _rounded(part, part.point(stretch * perturbation[rows]), levels)
        found[rows] = part.margin(part.logits_at(examples[rows])) > 0
    return examples, found


def _rounded(problem: Problem, points: Tensor, levels: int) -> Tensor:
    low, high = problem.bounds
    width = torch.full_like(points, 0) + (high - low)
    level = (ratio(points - low, width) * (levels - 1)).round()
    rounded = problem.room.clamp(low + level / (levels - 1) * width)
    # A value that is back on its own level must not differ in its last bit, which l0 would count.
    return rounded.where((rounded - problem.origin).abs() > _SAME_VALUE * width, problem.origin)
