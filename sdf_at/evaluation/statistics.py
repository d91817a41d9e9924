"""Confidence intervals, and medians that a failed attack cannot lower."""

import math

from torch import Tensor


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95% Wilson score interval of a fraction.

    >>> [round(end, 3) for end in wilson_interval(50, 100)]
    [0.404, 0.596]
    """
    from scipy.stats import binomtest  # It is slow to import, and an attack needs no interval.

    low, high = binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)


def median(values: Tensor) -> float:
    """The mean of the middle two, which may be infinite. NaN for no values."""
    if not len(values):
        return math.nan
    ordered = values.cpu().double().sort().values
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def median_interval(values: Tensor) -> tuple[float, float]:
    """A 95% interval of the median from order statistics; 0 to infinity with under 6 values."""
    from scipy.stats import quantile_test

    if len(values) < 6:
        return 0.0, math.inf
    low, high = quantile_test(values.numpy()).confidence_interval()
    return float(low), float(high)
