"""95% intervals over images, and what they say of a claim."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

_Z_95 = statistics.NormalDist().inv_cdf(0.975)


def mean_with_interval(values: Sequence[float]) -> tuple[float, float, float]:
    mean, half = statistics.fmean(values), _Z_95 * statistics.stdev(values) / len(values) ** 0.5
    return mean, mean - half, mean + half


def share_cell(row: Mapping[str, Any]) -> str:
    low, high = row["interval"]
    return f"{100 * row['accuracy']:.1f} ({100 * low:.0f}–{100 * high:.0f})"


def median_cell(results: Mapping[str, Any]) -> str:
    row = results["minimum_norm"][0]
    return "{:.2f} ({:.2f}–{:.2f})".format(row["median"], *row["median_interval"])


def verdict(gains: Sequence[float]) -> str:
    """Whether the mean gain is above zero.

    >>> verdict([2, 3, 4]), verdict([-2, -3, -4]), verdict([-2, 3, 4])
    ('holds', 'does not hold', "can't tell")
    """
    _, low, high = mean_with_interval(gains)
    return "holds" if low > 0 else "does not hold" if high < 0 else "can't tell"


def claim_of_ratio(larger: Sequence[float], smaller: Sequence[float]) -> str:
    """The geometric mean of each image's ratio, and whether it is above 1."""
    logs = [math.log(one / other) for one, other in zip(larger, smaller, strict=True)]
    ratio = "{:.3f} ({:.3f} to {:.3f})".format(*map(math.exp, mean_with_interval(logs)))
    return f"{ratio}: {verdict(logs)}"


def claim_of_gain(larger: Sequence[float], smaller: Sequence[float]) -> str:
    """The mean of each image's difference, and whether it is above 0."""
    gains = [one - other for one, other in zip(larger, smaller, strict=True)]
    return "{:+.3f} ({:+.3f} to {:+.3f}): {}".format(*mean_with_interval(gains), verdict(gains))
