"""The experiments that a paper sets side by side, and the accuracies that it leads with."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdf_at.evaluation import Kind, Metric, Radius, Status, wilson_interval
from sdf_at.report.cells import Cell
from sdf_at.report.comparison import Group, folder_names
from sdf_at.report.paper.names import name_of, telling_keys
from sdf_at.report.paper.significance import Outcomes
from sdf_at.report.result_folders import ResultFolder

CLEAN = "Clean"


@dataclass(frozen=True)
class Experiment:
    """The seeds of one set of settings. `named_by` are the keys that its name gives."""

    name: str
    seeds: Group
    settings: dict[str, Any]
    named_by: list[str]

    @property
    def first(self) -> ResultFolder:
        return self.seeds[0]

    def cells(self, label: str) -> list[Cell]:
        """Of those seeds that have a number there."""
        cells = (one.cells.get(label) for one in self.seeds)
        return [cell for cell in cells if cell and np.isfinite(cell.metric.value)]

    def values(self, label: str) -> list[float]:
        return [cell.metric.value for cell in self.cells(label)]

    def mean(self, label: str) -> float:
        return statistics.fmean(self.values(label))

    def outcomes(self, label: str) -> Outcomes | None:
        texts = [cell.metric.outcomes or "" for cell in self.cells(label)]
        if not all(texts) or len(set(map(len, texts))) != 1:
            return None
        return np.array([list(text) for text in texts]) == "1"

    def count(self, label: str) -> int | None:
        """Of the images, where it is known."""
        metric = self.cells(label)[0].metric
        return metric.samples or len(metric.outcomes or "") or None

    def interval(self, label: str) -> tuple[float, float] | None:
        """Over the images."""
        count = self.count(label)
        return wilson_interval(round(self.mean(label) * count), count) if count else None

    def status(self, label: str) -> Status | None:
        """The weakest of its seeds'."""
        return min((cell.status for cell in self.cells(label)), key=_rank, default=None)

    def is_in_doubt(self, label: str) -> bool:
        return any(cell.is_in_doubt for cell in self.cells(label))


def named_experiments(groups: Sequence[Group], names: Sequence[str] | None) -> list[Experiment]:
    """Folders name those that no setting tells apart."""
    settings = [group[0].settings | {"seed": ", ".join(o.seed for o in group)} for group in groups]
    keys = telling_keys(settings)
    found = list(map(name_of, settings, keys))
    pairs = zip(found, folder_names(groups), strict=True)
    chosen = [name if name and found.count(name) == 1 else folder for name, folder in pairs]
    return list(map(Experiment, names or chosen, groups, settings, keys))


def leading_labels(experiments: Sequence[Experiment]) -> list[str]:
    """Clean accuracy, and the strongest evidence at each one's own threat models."""
    results = [one for experiment in experiments for one in experiment.seeds]
    threats = list(dict.fromkeys(threat for one in results for threat in one.threats))
    rivals: dict[tuple[str | None, float | None], dict[str, Cell]] = {
        (threat.norm, threat.epsilon): {} for threat in threats
    }
    for one in results:
        for label, cell in one.cells.items():
            metric = cell.metric
            is_robust = metric.kind is Kind.ROBUST_ACCURACY and np.isfinite(metric.value)
            # A figure with no radius of its own is one over several threat models.
            is_leading = metric.epsilon is None or radius_of(metric) in threats
            if is_robust and is_leading and cell.needed:
                rivals.setdefault((metric.norm, metric.epsilon), {})[label] = cell
    labels = [CLEAN] * any(one.cells(CLEAN) for one in experiments)
    for own in rivals.values():
        kept = list(own)
        # Of equal figures, the one that stays has the best status, or else names more attacks.
        for label in sorted(own, key=lambda label: (_rank(own[label].status), len(label))):
            if any(_supersedes(other, label, experiments) for other in kept if other != label):
                kept.remove(label)
        labels += kept
    return labels


def radius_of(metric: Metric) -> Radius:
    return Radius(metric.norm or "", metric.epsilon or 0)


def _rank(status: Status | None) -> int:
    return [None, *Status].index(status)


def _supersedes(label: str, weaker: str, experiments: Sequence[Experiment]) -> bool:
    """Whether, in every result, it has as many images or more and is no higher."""

    def is_stronger(cell: Cell | None, other: Metric) -> bool:
        if cell is None or (cell.metric.samples or 0) < (other.samples or 0):
            return False
        are_same = cell.metric.samples == other.samples
        most = other.value if are_same or not other.interval else other.interval[1]
        return cell.metric.value <= most

    results = (one for experiment in experiments for one in experiment.seeds if weaker in one.cells)
    return all(is_stronger(one.cells.get(label), one.cells[weaker].metric) for one in results)
