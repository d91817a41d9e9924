"""Count each class's images, and where their adversarial examples end up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor


@dataclass(frozen=True)
class ClassCount:
    """One of the model's classes: its images, and how many of them it gets right."""

    name: str
    samples: int
    correct: int


@dataclass(frozen=True)
class RobustByClass:
    """`robust` has a count for each class.

    `confusions` has a true class, the class that examples of its correct images were taken for,
    and their number. The commonest come first.
    """

    robust: list[int]
    confusions: list[tuple[int, int, int]]

    @classmethod
    def of(cls, labels: Tensor, robust: Tensor, answers: Tensor, classes: int) -> Self:
        """`answers` are negative for images that have no example."""
        turned = ~robust & (answers >= 0) & (answers != labels)
        pairs = Counter(zip(labels[turned].tolist(), answers[turned].tolist(), strict=True))
        confusions = [(*pair, count) for pair, count in pairs.most_common()]
        return cls(labels[robust].bincount(minlength=classes).tolist(), confusions)


def class_counts(names: Sequence[str], labels: Tensor, predicted: Tensor) -> list[ClassCount]:
    counts = (one.bincount(minlength=len(names)) for one in (labels, labels[predicted == labels]))
    return list(map(ClassCount, names, *(one.tolist() for one in counts)))
