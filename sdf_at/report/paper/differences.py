"""Each two experiments' difference in each leading accuracy, and whether it is real."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdf_at.report.paper.experiments import Experiment
from sdf_at.report.paper.significance import LEVEL, holm, joint_p, over_seeds, paired_p


@dataclass(frozen=True)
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
    def is_real(self) -> bool:
        return not self.obstacle and self.p is not None and self.p < LEVEL

    @property
    def verdict(self) -> str:
        if self.p is not None and self.p >= LEVEL:
            return "may be chance"
        return self.obstacle or "real"


def differences_of(experiments: Sequence[Experiment], labels: Sequence[str]) -> list[Difference]:
    found = []
    for label in labels:
        measured = [one for one in experiments if one.cells(label)]
        ranked = sorted(measured, key=lambda one: -one.mean(label))
        found += [_difference(label, *pair) for pair in itertools.combinations(ranked, 2)]
    adjusted = iter(holm([one.p for one in found if one.p is not None]))
    return [one if one.p is None else replace(one, p=next(adjusted)) for one in found]


def winner_of(label: str, differences: Sequence[Difference]) -> Experiment | None:
    """The one that is really above every other."""
    own = [one for one in differences if one.label == label]
    is_clear = own and all(one.is_real for one in own if one.higher is own[0].higher)
    return own[0].higher if is_clear else None


def mismatch(label: str, one: Experiment, other: Experiment) -> str:
    """What keeps two figures from being compared, if anything."""
    counts = {one.count(label), other.count(label)} - {None}
    if len(counts) > 1 or one.first.images != other.first.images:
        is_known = len(counts) > 1 or one.first.knows_its_images == other.first.knows_its_images
        return "other images" if is_known else "maybe other images"
    attacks = {cell.attacks for experiment in (one, other) for cell in experiment.cells(label)}
    return "other attacks" if len(attacks) > 1 else ""


def _difference(label: str, higher: Experiment, lower: Experiment) -> Difference:
    found = Difference(label, higher, lower, mismatch(label, higher, lower))
    if found.obstacle:
        return found
    pair = higher, lower
    has_one_seed = any(one.first.run and len(one.cells(label)) == 1 for one in pair)
    if not has_one_seed and any(len(one.cells(label)) > 1 for one in pair):
        found = replace(found, interval=over_seeds(higher.values(label), lower.values(label))[:2])
    first, second = higher.outcomes(label), lower.outcomes(label)
    if first is None or second is None:
        return replace(found, obstacle="no outcomes by image")
    obstacle = "figure in doubt" if higher.is_in_doubt(label) else "needs more seeds" * has_one_seed
    p_values = paired_p(first, second), joint_p(first, second)
    return Difference(label, higher, lower, obstacle, found.interval, *p_values)
