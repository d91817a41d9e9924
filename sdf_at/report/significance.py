"""Whether two accuracies or distances on the same images differ by more than chance."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

LEVEL = 0.05
Outcomes = NDArray[Any]  # A row for each seed, and a column for each image.


def paired_p(first: Outcomes, second: Outcomes) -> float:
    """The sign test (McNemar's) for one seed each, or else a paired t-test of each image's mean."""
    from scipy import stats

    gains = first.mean(0) - second.mean(0)
    if not (changed := int(np.count_nonzero(gains))):
        return 1.0
    if len(first) == len(second) == 1:
        return float(stats.binomtest(int((gains > 0).sum()), changed).pvalue)
    with warnings.catch_warnings(action="ignore"):  # Of values that are all alike.
        p = float(stats.ttest_rel(first.mean(0), second.mean(0)).pvalue)
    return max(2.0 ** (1 - changed), p)  # No exact test could give less for so few images.


def shared_log_distances(first: Outcomes, second: Outcomes) -> tuple[Outcomes, Outcomes]:
    """On the images that every seed of both gets right. A failure counts as the longest found."""
    both = np.concatenate([first, second])
    both = both[:, (both > 0).all(0)]
    logs = np.log(both.clip(max=both[np.isfinite(both)].max(initial=np.finfo(float).tiny)))
    return logs[: len(first)], logs[len(first) :]


def over_seeds(first: Sequence[float], second: Sequence[float]) -> tuple[float, float, float]:
    """The ends of Welch's 95% interval of the difference, and its p-value.

    A side with one value is taken as fixed, so one of them needs more.
    """
    from scipy import stats

    if len(set(first)) == len(set(second)) == 1:
        gain = first[0] - second[0]
        return gain, gain, float(not gain)
    with warnings.catch_warnings(action="ignore"):
        if min(len(first), len(second)) > 1:
            test = stats.ttest_ind(first, second, equal_var=False)
        else:
            test = stats.ttest_1samp(np.subtract(first, second), 0)
    low, high = test.confidence_interval(1 - LEVEL)
    return float(low), float(high), float(test.pvalue)


def joint_p(first: Outcomes, second: Outcomes) -> float:
    """The largest of the p-values over images, over seeds, and over both at once.

    The luck of the images and that of the seeds add up, so a difference that passes each test
    alone may still be chance. The third is a t-test on the sum of their variances.
    """
    from scipy import stats

    p, gains = paired_p(first, second), first.mean(0) - second.mean(0)
    if len(first) == len(second) == 1 or p == 1:  # As it is for a single image.
        return p
    draws = [one for one in (gains, first.mean(1), second.mean(1)) if len(one) > 1]
    variances = np.array([one.var(ddof=1) / len(one) for one in draws])
    if not variances.any():
        return p
    # Both sides get the fewer seeds' degrees of freedom: Welch's own are too many for 2 against 5.
    seeds = [min(map(len, draws[1:])) - 1] * len(draws[1:])
    freedom = variances.sum() ** 2 / (variances**2 / [len(gains) - 1, *seeds]).sum()
    both = 2 * stats.t.sf(abs(gains.mean()) / math.sqrt(variances.sum()), freedom)
    return max(p, float(both), over_seeds(first.mean(1).tolist(), second.mean(1).tolist())[2])


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted, so that the chance of any false finding among them all stays within the level.

    >>> holm([0.04, 0.01, 0.03])
    [0.06, 0.03, 0.06]
    """
    order = np.argsort(p_values)
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    return np.maximum.accumulate(scaled).clip(max=1)[np.argsort(order)].tolist()
