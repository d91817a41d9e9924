"""Take a part of some data that stands for all of it."""

import torch
from torch import Tensor

_FEWEST_CHANGES = 4  # Of label, expected between neighbours. With fewer, order cannot be told.
_FEWEST_OF_ONE_CLASS = 5
_DRAWS, _DEVIATIONS = 32, 6
_MOST_TO_DRAW = 2**16


def fixed_shuffle(count: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def representative(labels: Tensor, count: int | None) -> Tensor:
    """The places of `count` images: the first, unless the order of the data follows its classes.

    >>> representative(torch.arange(100) % 2, 4).tolist()
    [0, 1, 2, 3]
    """
    if count is not None and count < len(labels) and is_ordered(labels, count):
        return fixed_shuffle(len(labels))[:count]
    return torch.arange(len(labels))[:count]


def is_ordered(labels: Tensor, count: int) -> bool:
    """Whether classes come in runs, or the first `count` labels are unlike a random draw."""
    classes, sizes = labels.cpu().unique(return_inverse=True, return_counts=True)[1:]
    if _has_runs(classes):
        return True
    fractions = sizes / len(classes)

    def distance(part: Tensor) -> Tensor:
        return (part.bincount(minlength=len(sizes)) / len(part) - fractions).abs().sum()

    generator, size = torch.Generator().manual_seed(0), (min(count, _MOST_TO_DRAW),)
    draws = (torch.randint(len(classes), size, generator=generator) for _ in range(_DRAWS))
    by_chance = torch.stack([distance(classes[draw]) for draw in draws])
    # One image more or less of a class moves the distance by 2 / count, and proves nothing.
    usual = by_chance.mean() + _DEVIATIONS * by_chance.std() + 2 / count
    return bool(distance(classes[:count]) > usual)


def seem_sorted(first: Tensor) -> bool:
    """From the first labels alone, where the others cannot be seen."""
    return _has_runs(first) or (len(first) >= _FEWEST_OF_ONE_CLASS and len(first.unique()) == 1)


def _has_runs(labels: Tensor) -> bool:
    """Whether neighbours differ less than half as often as they would by chance."""
    fractions = labels.unique(return_counts=True)[1] / len(labels)
    expected = (len(labels) - 1) * (1 - float(fractions.square().sum()))
    return expected >= _FEWEST_CHANGES and int((labels[1:] != labels[:-1]).sum()) < expected / 2
