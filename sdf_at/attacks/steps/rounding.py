"""Keep examples adversarial when they are stored with a fixed number of grey levels."""

import torch
from torch import Tensor

from sdf_at.attacks.steps.problem import Problem

# Rounding erases whatever is below half a level, so small perturbations must grow a lot.
_STRETCHES = [1 + 0.02 * (1.5**attempt - 1) for attempt in range(25)]


def round_to_levels(problem: Problem, perturbation: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Round each example, stretching its perturbation until the rounded one is adversarial.

    Returns the rounded examples, and which of them are adversarial.
    """
    low, high = problem.bounds
    examples = problem.origin.clone()
    found = torch.zeros(len(examples), dtype=torch.bool, device=examples.device)
    for stretch in _STRETCHES:
        rows = (~found).nonzero().squeeze(1)
        if not len(rows):
            break
        part = problem.subset(rows)
        level = (part.point(stretch * perturbation[rows]) - low) / (high - low) * (levels - 1)
        examples[rows] = (low + level.round() / (levels - 1) * (high - low)).clamp(low, high)
        found[rows] = part.margin(part.logits_at(examples[rows])) > 0
    return examples, found
