"""One number that a measurement gives, with what it is a number of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Annotated, Self

import torch
from pydantic import BeforeValidator
from torch import Tensor

from sdf_at._core.norms import format_radius
from sdf_at.evaluation.statistics import wilson_interval

# JSON has no NaN or infinity, so both are stored as null.
Number = Annotated[float, BeforeValidator(lambda stored: math.nan if stored is None else stored)]
UNION = "union"  # In keys, in the place of a norm.
CURVATURE_LABELS = {
    "gradient_norm": "Gradient norm",
    "hessian_norm": "Hessian norm",
    "normalized": "Normalised curvature",
}


class Kind(StrEnum):
    """`DETAIL` is left out of comparisons, and `OTHER` is compared under its own label."""

    CLEAN_ACCURACY = "clean_accuracy"
    ROBUST_ACCURACY = "robust_accuracy"
    MEDIAN_DISTANCE = "median_distance"
    DETAIL = "detail"
    OTHER = "other"


@dataclass(frozen=True)
class Metric:
    """A run logs it as `STAGE/key`. One with a `label` is also a row of the tables.

    Attributes:
        is_share: Whether it is a fraction, shown as a percentage.
        attack: The attack or suite that it comes from.
        samples: The number of images that it was measured on.
        deviation: The standard deviation over those, where it is a mean.
        outcomes: For an accuracy, a 1 or a 0 for each image, so that two can be paired.
    """

    key: str
    label: str
    value: Number
    is_share: bool = False
    kind: Kind = Kind.OTHER
    norm: str | None = None
    epsilon: float | None = None
    attack: str | None = None
    samples: int | None = None
    deviation: Number | None = None
    outcomes: str | None = field(default=None, repr=False)

    @classmethod
    def clean_accuracy(cls, value: float, samples: int | None) -> Self:
        return cls("accuracy", "Clean accuracy", value, True, Kind.CLEAN_ACCURACY, samples=samples)

    @classmethod
    def robust_accuracy(
        cls, key: str, value: float, norm: str, epsilon: float, attack: str, samples: int | None
    ) -> Self:
        label = f"Robust accuracy, {format_radius(norm, epsilon)} ({attack}, {samples} images)"
        return cls(key, label, value, True, Kind.ROBUST_ACCURACY, norm, epsilon, attack, samples)

    @classmethod
    def union(cls, key: str, robust: Tensor, name: str, attack: str) -> Self:
        """It has no radius, and its `norm` is the union's name."""
        count = len(robust)
        label, value = (
            f"Robust accuracy, {name} ({attack}, {count} images)",
            int(robust.sum()) / count,
        )
        metric = cls(key, label, value, True, Kind.ROBUST_ACCURACY, name, None, attack, count)
        return metric.with_outcomes(robust)

    @classmethod
    def median_distance(cls, value: float, norm: str, attack: str, samples: int | None) -> Self:
        key, label = f"{norm}/median_distance", f"Median {norm} distance"
        return cls(key, label, value, False, Kind.MEDIAN_DISTANCE, norm, None, attack, samples)

    def with_outcomes(self, correct: Tensor) -> Self:
        return replace(self, outcomes=as_digits(correct))

    @property
    def is_union(self) -> bool:
        return self.kind is Kind.ROBUST_ACCURACY and self.epsilon is None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% Wilson interval of a fraction of a known number of images."""
        if not (self.is_share and self.samples and 0 <= self.value <= 1):
            return None
        return wilson_interval(round(self.value * self.samples), self.samples)

    def alarms_against(self, clean: "Metric") -> list[str]:
        """No attack can raise accuracy. Where the images differ, chance can a little."""
        if self.kind is not Kind.ROBUST_ACCURACY or self.interval is None:
            return []
        are_same = self.samples == clean.samples
        least = self.value if are_same else self.interval[0]
        most = clean.value if are_same or clean.interval is None else clean.interval[1]
        if not least > most + 1e-6:
            return []
        return [
            f"Robust accuracy is {self.value:.1%}, above the clean accuracy of {clean.value:.1%}, "
            "so one of them is wrong. Trust neither: the two may see different images, or the "
            "model's answers may change from call to call."
        ]


def as_digits(correct: Tensor) -> str:
    return "".join(map(str, correct.int().tolist()))


def in_all(outcomes: Sequence[str]) -> Tensor:
    """Which of the first images have a 1 in each.

    >>> in_all(["1101", "100"]).tolist()
    [True, False, False]
    """
    return torch.tensor(["0" not in digits for digits in zip(*outcomes, strict=False)])


def suite_key(suite: str, reduced: bool, norm: str, epsilon: float | None) -> str:
    """The key of a suite's robust accuracy or, with no radius, of its number of images.

    >>> suite_key("apgd", True, "linf", 8 / 255), suite_key("auto", False, "l2", None)
    ('apgd_reduced/linf_8_255', 'auto/l2_samples')
    """
    name = f"{norm} samples" if epsilon is None else format_radius(norm, epsilon)
    return f"{suite}{'_reduced' * reduced}/{name.replace(' ', '_').replace('/', '_')}"
