"""Confidence intervals, and medians that a failed attack cannot lower."""

import math

import torch
from torch import Tensor

_Z_95 = 1.959964


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95% Wilson score interval of a share.

    >>> [round(end, 3) for end in wilson_interval(50, 100)]
    [0.404, 0.596]
    """
    share, spread = successes / trials, _Z_95**2 / trials
    centre = (share + spread / 2) / (1 + spread)
    half = _Z_95 * math.sqrt((share * (1 - share) + spread / 4) / trials) / (1 + spread)
    return max(0.0, min(share, centre - half)), min(1.0, max(share, centre + half))


def median(values: Tensor) -> float:
    """The mean of the middle two, which may be infinite. NaN for no values."""
    if not len(values):
        return math.nan
    ordered = values.cpu().double().sort().values
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def median_interval(values: Tensor) -> tuple[float, float]:
    """A 95% interval of the median from order statistics; 0 to infinity with under 6 values."""
    rank = math.floor((len(values) + 1 - _Z_95 * math.sqrt(len(values))) / 2)
    if len(values) < 6 or rank < 1:
        return 0.0, math.inf
    ordered = torch.sort(values).values
    return float(ordered[rank - 1]), float(ordered[-rank])
