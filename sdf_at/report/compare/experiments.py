"""Results grouped into experiments, the accuracies that they lead with, and what limits them."""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdf_at.evaluation import Kind, Radius, Status, wilson_interval
from sdf_at.report.compare.cells import CLEAN, Cell, radius_text
from sdf_at.report.compare.folders import ResultFolder
from sdf_at.report.compare.names import name_of, shared_name, telling_keys
from sdf_at.report.significance import Outcomes

IN_DOUBT = "†"
OTHER_IMAGES, MAYBE_OTHER_IMAGES = "other images", "maybe other images"
_MISMATCHES = {
    OTHER_IMAGES: ("The images differ", "were not all measured on the same images"),
    MAYBE_OTHER_IMAGES: ("The images may differ", "may not have been measured on the same images"),
    "other attacks": ("The attacks differ", "did not meet the same attacks"),
}


@dataclass(frozen=True)
class Experiment:
    """The seeds of one set of settings. The methods take a metric's label."""

    name: str
    seeds: list[ResultFolder]

    @property
    def first(self) -> ResultFolder:
        return self.seeds[0]

    @property
    def settings(self) -> dict[str, Any]:
        return self.first.settings | {"seed": ", ".join(one.seed for one in self.seeds)}

    def cells(self, label: str) -> list[Cell]:
        """Of those seeds that have a number there."""
        cells = (one.cells.get(label) for one in self.seeds)
        return [cell for cell in cells if cell and not math.isnan(cell.metric.value)]

    def values(self, label: str) -> list[float]:
        return [cell.metric.value for cell in self.cells(label)]

    def mean(self, label: str) -> float:
        return statistics.fmean(self.values(label))

    def deviation(self, label: str) -> float:
        """Over the seeds."""
        values = self.values(label)
        has_one = len(values) > 1 and all(map(math.isfinite, values))
        return statistics.stdev(values) if has_one else math.nan

    def outcomes(self, label: str) -> Outcomes | None:
        texts = [cell.metric.outcomes or "" for cell in self.cells(label)]
        if not all(texts) or len(set(map(len, texts))) != 1:
            return None
        return np.array([list(text) for text in texts]) == "1"

    def distances(self, label: str) -> Outcomes | None:
        rows = [one.distances(label) for one in self.seeds if label in one.cells]
        return np.array(rows) if all(rows) and len(set(map(len, rows))) == 1 else None

    def is_share(self, label: str) -> bool:
        return self.cells(label)[0].metric.is_share

    def count(self, label: str) -> int | None:
        """Of the images, where it is known."""
        metric = self.cells(label)[0].metric
        return metric.samples or len(metric.outcomes or "") or None

    def interval(self, label: str) -> tuple[float, float] | None:
        """Of an accuracy, over the images."""
        count = self.count(label) if self.is_share(label) else None
        return wilson_interval(round(self.mean(label) * count), count) if count else None

    def status(self, label: str) -> Status | None:
        return weakest(cell.status for cell in self.cells(label))

    def is_in_doubt(self, label: str) -> bool:
        return any(cell.is_in_doubt for cell in self.cells(label))


def grouped(folders: Sequence[ResultFolder], separate: bool = False) -> list[Experiment]:
    """They have their models' names, or their paths where those would not tell them apart."""
    groups: list[list[ResultFolder]] = []
    for folder in folders:
        group = next((group for group in groups if _is_another_seed(folder, group)), None)
        if group is None or separate:
            groups.append([folder])
        else:
            group.append(folder)
    names = [shared_name([one.name for one in group]) for group in groups]
    if len(set(names)) < len(names):
        names = [", ".join(str(one.path) for one in group) for group in groups]
    return list(map(Experiment, names, groups))


def _is_another_seed(folder: ResultFolder, group: Sequence[ResultFolder]) -> bool:
    """A seed that comes twice is a repeat, which would shrink the deviation."""
    first = group[0]
    shared = folder.cells.keys() & first.cells.keys()
    return (
        (folder.experiment, folder.images) == (first.experiment, first.images)
        and all(folder.cells[k].metric.samples == first.cells[k].metric.samples for k in shared)
        and folder.seed not in (one.seed for one in group)
    )


def named_by_settings(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Those that no setting tells apart keep their names."""
    settings = [one.settings for one in experiments]
    names = list(map(name_of, settings, telling_keys(settings)))
    return [
        replace(one, name=name) if name and names.count(name) == 1 else one
        for one, name in zip(experiments, names, strict=True)
    ]


def seeds_of(experiments: Sequence[Experiment]) -> list[ResultFolder]:
    return [seed for experiment in experiments for seed in experiment.seeds]


def having(label: str, experiments: Sequence[Experiment]) -> list[Experiment]:
    return [one for one in experiments if one.cells(label)]


def of_kind(kind: Kind, labels: Sequence[str], experiments: Sequence[Experiment]) -> list[str]:
    kinds = {k: cell.metric.kind for one in seeds_of(experiments) for k, cell in one.cells.items()}
    return [label for label in labels if kinds[label] is kind]


def weakest(statuses: Iterable[Status | None]) -> Status | None:
    return min(statuses, key=_strength, default=None)


def _strength(status: Status | None) -> int:
    return [None, *Status].index(status)


def leading_labels(experiments: Sequence[Experiment], radii: Sequence[Radius] = ()) -> list[str]:
    """Clean accuracy, and the strongest evidence at the radii, or else at the threat models."""
    seeds = seeds_of(experiments)
    wanted = radii or [at for one in seeds for at in one.threats]
    rivals: dict[str, dict[str, Cell]] = {str(at): {} for at in wanted}
    for seed in seeds:
        for label, cell in seed.cells.items():
            metric = cell.metric
            is_robust = metric.kind is Kind.ROBUST_ACCURACY and math.isfinite(metric.value)
            is_wanted = radius_text(metric) in rivals or (metric.is_union and not radii)
            if is_robust and cell.is_needed and is_wanted:
                rivals.setdefault(radius_text(metric), {})[label] = cell
    labels = [CLEAN] if having(CLEAN, experiments) else []
    for cells in rivals.values():
        kept = list(cells)
        # Of equal figures, the one that stays has the best status, or else names more attacks.
        for label in sorted(cells, key=lambda label: (_strength(cells[label].status), len(label))):
            if any(_supersedes(other, label, seeds) for other in kept if other != label):
                kept.remove(label)
        labels += kept
    return labels


def _supersedes(label: str, weaker: str, seeds: Sequence[ResultFolder]) -> bool:
    """Whether, in every result, it has as many images or more and is no higher."""
    for cells in (seed.cells for seed in seeds if weaker in seed.cells):
        if label not in cells:
            return False
        new, old = cells[label].metric, cells[weaker].metric
        most = old.interval[1] if old.interval and new.samples != old.samples else old.value
        if (new.samples or 0) < (old.samples or 0) or not new.value <= most:
            return False
    return True


def mismatch(label: str, one: Experiment, other: Experiment) -> str:
    """What keeps two figures from being compared, if anything."""
    if len({one.count(label), other.count(label)} - {None}) > 1:
        return OTHER_IMAGES
    if one.first.images != other.first.images:
        is_known = one.first.knows_its_images == other.first.knows_its_images
        return OTHER_IMAGES if is_known else MAYBE_OTHER_IMAGES
    attacks = {cell.attacks for cell in one.cells(label) + other.cells(label)}
    return "other attacks" if len(attacks) > 1 else ""


def cautions(experiments: Sequence[Experiment], labels: Sequence[str]) -> dict[str, str]:
    """What a reader must be told: a few words, which fit on a chart, and the details of each."""
    found = dict[str, str]()
    for label in labels:
        for one, other in itertools.combinations(having(label, experiments), 2):
            if cause := mismatch(label, one, other):
                short, why = _MISMATCHES[cause]
                found.setdefault(short, f"{one.name} and {other.name} {why}")
    if "The images differ" in found:
        found.pop("The images may differ", None)

    threats = {
        one.name: list(map(str, one.first.threats)) for one in experiments if one.first.results
    }
    if len(set(map(frozenset, threats.values()))) > 1:
        each = (f"{name} has {' and '.join(own) or 'none'}" for name, own in threats.items())
        found["The threat models differ"] = "; ".join(each)

    suites: dict[str, dict[str, set[str]]] = {}  # By radius, and then by experiment.
    for label in of_kind(Kind.ROBUST_ACCURACY, labels, experiments):
        for one in having(label, experiments):
            radius = radius_text(one.cells(label)[0].metric)
            suites.setdefault(radius, {}).setdefault(one.name, set()).add(label)
    for radius, by_name in suites.items():
        if len(set(map(frozenset, by_name.values()))) > 1:
            found.setdefault("The suites differ", f"at {radius}, so compare only within a column")

    if doubted := [one.name for one in experiments if any(map(one.is_in_doubt, labels))]:
        found["A check failed"] = f"for {'; '.join(doubted)}, so {IN_DOUBT} may be too high"
    if failed := [one.name for one in seeds_of(experiments) if one.results and one.has_failed]:
        found["A run failed"] = f"{'; '.join(failed)}, whose figures are counted"
    return found


def own_warnings(experiments: Sequence[Experiment]) -> list[str]:
    each = grouped(seeds_of(experiments), separate=True)
    return [f"{one.name}: {text}" for one in each for text in one.first.warnings]
