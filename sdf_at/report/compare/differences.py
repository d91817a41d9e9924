"""Each two experiments' difference in each accuracy and median distance, and whether it is real."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdf_at.evaluation import Kind
from sdf_at.report.compare.experiments import Experiment, having, mismatch, of_kind
from sdf_at.report.significance import (
    LEVEL,
    holm,
    joint_p,
    over_seeds,
    paired_p,
    shared_log_distances,
)


@dataclass
class Difference:
    """`p` is over images and seeds, and adjusted for the number of differences that were tested.

    `obstacle` says why no p-value could make `higher` the winner.
    """

    label: str
    higher: Experiment
    lower: Experiment
    obstacle: str = ""
    interval: tuple[float, float] | None = None
    p_over_images: float | None = None
    p: float | None = None

    @property
    def gain(self) -> float:
        return self.higher.mean(self.label) - self.lower.mean(self.label)

    @property
    def verdict(self) -> str:
        if self.p is not None and not self.p < LEVEL:
            return "may be chance"
        return self.obstacle or "real"


def differences_of(experiments: Sequence[Experiment], labels: Sequence[str]) -> list[Difference]:
    found = []
    tested = (Kind.CLEAN_ACCURACY, Kind.ROBUST_ACCURACY, Kind.MEDIAN_DISTANCE)
    for label in (one for kind in tested for one in of_kind(kind, labels, experiments)):
        ranked = sorted(having(label, experiments), key=lambda one: -one.mean(label))
        found += [_difference(label, *pair) for pair in itertools.combinations(ranked, 2)]
    adjusted = iter(holm([one.p for one in found if one.p is not None]))
    for one in found:
        if one.p is not None:
            one.p = next(adjusted)
    return found


def winner_of(label: str, differences: Sequence[Difference]) -> Experiment | None:
    """The one that is really above every other."""
    own = [one for one in differences if one.label == label]
    is_clear = own and all(one.verdict == "real" for one in own if one.higher is own[0].higher)
    return own[0].higher if is_clear else None


def _difference(label: str, higher: Experiment, lower: Experiment) -> Difference:
    found = Difference(label, higher, lower, mismatch(label, higher, lower))
    if found.obstacle:
        return found
    lacks_seeds = any(one.first.run and len(one.cells(label)) == 1 for one in (higher, lower))
    values = higher.values(label), lower.values(label)
    if not lacks_seeds and max(map(len, values)) > 1:
        found.interval = over_seeds(*values)[:2]
    is_accuracy = higher.is_share(label)
    by_image = Experiment.outcomes if is_accuracy else Experiment.distances
    first, second = by_image(higher, label), by_image(lower, label)
    if first is None or second is None:
        found.obstacle = "no outcomes by image"
        return found
    if not is_accuracy:
        first, second = shared_log_distances(first, second)
        # A median also rises when a model loses the images that lie nearest to its boundary.
        gains = first.mean(0) - second.mean(0)
        if not (gains.size and gains.mean() > 0 and np.median(gains) > 0):
            found.obstacle = "not on shared images"
            return found
    found.p_over_images, found.p = paired_p(first, second), joint_p(first, second)
    if higher.is_in_doubt(label):
        found.obstacle = "figure in doubt"
    elif lacks_seeds:
        found.obstacle = "needs more seeds"
    return found
