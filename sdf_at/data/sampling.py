"""Take a part of some data that stands for all of it."""

import random
from collections.abc import Iterable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.errors import InputError

_FEWEST_CHANGES = 4  # Of label, expected between neighbours. With fewer, order cannot be told.
_FEWEST_OF_ONE_CLASS = 5
_DRAWS, _DEVIATIONS = 32, 6
_MOST_TO_DRAW = 2**16
_MOST_STREAMED = 200_000  # A stream may have no end.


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


def drawn_from_stream(pairs: Iterable[tuple[Tensor, Any]], count: int) -> list[tuple[Tensor, Any]]:
    """Its first images and classes or, if those seem sorted, a fixed draw from all of them."""
    stream = iter(pairs)
    kept = list(islice(stream, count))
    classes = [int(label) for _, label in kept if label is not None]
    if len(classes) < count or not seem_sorted(torch.tensor(classes)):
        return kept
    chance = random.Random(0)
    for seen, (image, label) in enumerate(stream, count + 1):  # Reservoir sampling.
        if seen > _MOST_STREAMED:
            raise InputError(
                f"The stream seems to be sorted by class, and has over {_MOST_STREAMED:,} images "
                "to draw from. Shuffle it."
            )
        if (place := chance.randrange(seen)) < count:
            kept[place] = image.clone(), label  # Or it would keep its whole batch.
    return chance.sample(kept, count)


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
