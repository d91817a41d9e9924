"""Which charts a paper gets, each with the numbers that it draws."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.report.cells import attacks_in
from sdf_at.report.charts import Chart
from sdf_at.report.paper.cautions import cautions
from sdf_at.report.paper.curves import (
    Band,
    Points,
    against_cost,
    against_radius,
    band_of,
    training_costs,
)
from sdf_at.report.paper.drawing import Drawing
from sdf_at.report.paper.experiments import CLEAN, Experiment
from sdf_at.report.run_folders import Training, read_training
from sdf_at.report.training_log import Curve

_BANDS = "Lines are means over seeds, and bands span the seeds."
_AXIS_WIDTH = 30
_UNITS: dict[str, dict[str, float]] = {
    "passes": {"billions": 1e9, "millions": 1e6, "thousands": 1e3},
    "time": {"hours": 3600, "minutes": 60, "seconds": 1},
}
_COSTS = {
    "passes": (
        "Passes",
        "A pass is one image forward or backward: two for a training step, and the adversary's.",
    ),
    "time": ("Training time", "Time leaves out validation, and depends on each run's machine."),
}


class PaperChart(NamedTuple):
    """`name` is that of its files, and `records` are the rows of its CSV file."""

    name: str
    chart: Chart
    records: list[dict[str, Any]]


class PaperCharts:
    def __init__(self, experiments: Sequence[Experiment], labels: Sequence[str]) -> None:
        self._experiments, self._labels = experiments, labels
        self._cautions = list(cautions(experiments, labels))
        self._drawing = Drawing([one.name for one in experiments], self._cautions)
        self.left_out: list[str] = []

    def all(self) -> list[PaperChart]:
        return [*self._against_radius(), *self._clean_against_robust(), *self._training()]

    def _against_radius(self) -> Iterator[PaperChart]:
        results = [one for experiment in self._experiments for one in experiment.seeds]
        threats = list(dict.fromkeys(threat for one in results for threat in one.threats))
        norms = [*(threat.norm for threat in threats), *(n for one in results for n in one.curves)]
        for norm in dict.fromkeys(norms):
            seeds = {one.name: against_radius(one.seeds, norm) for one in self._experiments}
            if not (bands := {name: band_of(own) for name, own in seeds.items() if own}):
                continue
            attacks = {attacks_in(norm, (c.metric for c in one.cells.values())) for one in results}
            said = self._cautions + ["The attacks differ"] * (len(attacks - {frozenset()}) > 1)
            drawing = Drawing(self._drawing.names, list(dict.fromkeys(said)))
            drawn = (one.first for one in self._experiments if one.name in bands)
            radii = sorted({t.epsilon for one in drawn for t in one.threats if t.norm == norm})
            note = (
                "On the attacked images, it is the lowest that any attack left at that radius or a "
                f"smaller one. A vertical line marks a threat model. {_BANDS}"
            )
            draw = partial(drawing.lines, bands, radii)
            title = f"Accuracy against the {norm} radius"
            chart = Chart(title, f"Radius ε ({norm})", "Accuracy (%)", draw, note, for_paper=True)
            yield PaperChart(_file_name("radius", norm), chart, _records(bands, "radius"))

    def _clean_against_robust(self) -> Iterator[PaperChart]:
        for label in (label for label in self._labels if label != CLEAN):
            records: list[dict[str, Any]] = [
                {"experiment": experiment.name, "seed": one.seed}
                | {"clean": one.cells[CLEAN].metric.value, "robust": one.cells[label].metric.value}
                for experiment in self._experiments
                for one in experiment.seeds
                if label in one.cells
            ]
            points: dict[str, list[tuple[float, float]]] = {}
            for row in records:
                points.setdefault(row["experiment"], []).append((row["clean"], row["robust"]))
            draw = partial(self._drawing.points, {k: np.array(v) for k, v in points.items()})
            axes = "Clean accuracy (%)", _accuracy_axis(label)
            note = "Filled marks are means, and hollow ones are seeds."
            chart = Chart("Clean against robust accuracy", *axes, draw, note, for_paper=True)
            yield PaperChart(_file_name("clean-against", label), chart, records)

    def _training(self) -> Iterator[PaperChart]:
        """Robust accuracies share a chart only if they were validated at the same threat model."""
        found: dict[tuple[str, str], dict[str, list[Points]]] = defaultdict(
            lambda: defaultdict(list)
        )
        validations = defaultdict[str, set[object]](set)
        for experiment, training, costs in self._trainings():
            for subject, accuracy in training.accuracies.items():
                validations[subject].add(training.validation)
                for cost, spent in costs.items():
                    found[subject, cost][experiment].append(against_cost(accuracy, spent))
        for (subject, cost), by_name in found.items():
            bands = {name: band_of(seeds) for name, seeds in by_name.items()}
            said = self._cautions + ["Validation differs"] * (len(validations[subject]) > 1)
            yield self._against_cost(subject, cost, bands, Drawing(self._drawing.names, said))

    def _trainings(self) -> Iterator[tuple[str, Training, dict[str, Curve]]]:
        lacking = defaultdict[str, list[str]](list)
        for experiment in self._experiments:
            for run in filter(None, (one.run for one in experiment.seeds)):
                costs = {}
                with suppress(InputError):  # The config beside a model may be another program's.
                    training = read_training(run)
                    costs = training_costs(training.log, training.images_a_step)
                    yield experiment.name, training, costs
                if missing := " or ".join(cost for cost in _COSTS if cost not in costs):
                    lacking[missing].append(str(run))
        self.left_out = [
            f"The charts against {cost} leave out {', '.join(runs)}: the logs do not give it."
            for cost, runs in lacking.items()
        ]

    def _against_cost(
        self, subject: str, cost: str, bands: Mapping[str, Band], drawing: Drawing
    ) -> PaperChart:
        most, units = max(band.x[-1] for band in bands.values()), _UNITS[cost]
        unit = next((unit for unit, size in units.items() if most >= 2 * size), list(units)[-1])
        scaled = {name: band._replace(x=band.x / units[unit]) for name, band in bands.items()}
        (what, note), draw = _COSTS[cost], partial(drawing.lines, scaled, ())
        title, axes = (
            f"Validation accuracy against {cost}",
            (f"{what} ({unit})", _accuracy_axis(subject)),
        )
        chart = Chart(title, *axes, draw, f"{note} {_BANDS}", for_paper=True)
        x = "seconds" if cost == "time" else cost
        return PaperChart(_file_name(cost, subject), chart, _records(bands, x))


def _accuracy_axis(label: str) -> str:
    """In short lines, as a longer one would not fit beside the chart."""
    kind, _, threat = label.partition(", ")
    return "\n".join([f"{kind} accuracy (%)", *textwrap.wrap(threat, _AXIS_WIDTH)])


def _records(bands: Mapping[str, Band], x: str) -> list[dict[str, Any]]:
    return [
        dict(zip(("experiment", x, *Band._fields[1:]), (name, *row), strict=True))
        for name, band in bands.items()
        for row in np.column_stack(band).tolist()
    ]


def _file_name(*words: str) -> str:
    """With no dot, which LaTeX could take for the suffix's.

    >>> _file_name("time", "Robust, linf 8/255 (sdf+pgd)")
    'time-robust-linf-8-255-sdf-pgd'
    """
    return re.sub(r"[^a-z0-9_]+", "-", " ".join(words).lower().replace(".", "_")).strip("-")
