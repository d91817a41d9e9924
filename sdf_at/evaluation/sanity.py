"""Notice a model that is being fed wrongly, before hours go into attacking it."""

import torch
from torch import Tensor

from sdf_at.evaluation.statistics import wilson_interval

_LEAST_IMAGES = 10


def chance_warnings(predicted: Tensor, labels: Tensor, classes: int) -> list[str]:
    """Warn if clean accuracy is near chance, and name the likelier cause."""
    count, correct = len(labels), int((predicted == labels).sum())
    near_chance = 1 / classes + min(0.1, 0.5 / classes + 0.02)
    if count < _LEAST_IMAGES or wilson_interval(correct, count)[0] > near_chance:
        return []
    if correct / count > (1 + 1 / classes) / 2:
        return []  # High, but on too few images to be sure of.
    causes = ["normalisation (give --mean and --std)", "class order (compare the labels' numbers)"]
    if _is_relabelled(predicted, labels):
        causes.reverse()
    return [
        f"Clean accuracy is {correct / count:.1%}, near chance ({1 / classes:.1%}). The likely "
        f"cause is {causes[0]}; otherwise {causes[1]}, or the wrong data."
    ]


def _is_relabelled(predicted: Tensor, labels: Tensor) -> bool:
    """Whether predictions sort the images well, only under other numbers."""
    groups = [labels[predicted == answer] for answer in predicted.unique()]
    agreeing = sum(int(torch.bincount(group).max()) for group in groups)
    return len(groups) > len(labels.unique()) / 2 and agreeing > 0.6 * len(labels)
