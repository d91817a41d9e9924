"""A paper's charts. Each has a series for every experiment, so that it looks the same in all."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.file_names import METRICS
from sdf_at.evaluation import Kind
from sdf_at.report.charts import LEVELS, Chart, Series
from sdf_at.report.compare.cells import CLEAN, attacks_in
from sdf_at.report.compare.experiments import Experiment, seeds_of
from sdf_at.report.compare.folders import ResultFolder
from sdf_at.report.formatting import is_in_levels
from sdf_at.report.run_files import PHASE, Curve, read_curves, validation_radius

Points = NDArray[np.float64]  # A row of x and y for each.
NamedChart = tuple[str, Chart]  # With the name of its files.

_PASSES_A_STEP, _RADII, _AXIS_WIDTH = 2, 100, 30
_BANDS = "Lines are means over seeds, and bands span the seeds."
# For each cost: its axis, its column in the CSV file, its units, and a note.
_COSTS: dict[str, tuple[str, str, dict[str, float], str]] = {
    "passes": (
        "Passes",
        "passes",
        {"thousands": 1e3, "millions": 1e6, "billions": 1e9},
        "A pass is one image forward or backward: two for a training step, and the adversary's.",
    ),
    "time": (
        "Training time",
        "seconds",
        {"seconds": 1, "minutes": 60, "hours": 3600},
        "Time leaves out validation, and depends on each run's machine.",
    ),
}


def against_radius(experiments: Sequence[Experiment]) -> Iterator[NamedChart]:
    results = [one.results for one in seeds_of(experiments) if one.results]
    threats = [threat for one in seeds_of(experiments) for threat in one.threats]
    searched = [row.norm for one in results for row in one.minimum_norm]
    for norm in dict.fromkeys([threat.norm for threat in threats] + searched):
        curves = {one.name: _lowest_accuracies(one.seeds, norm) for one in experiments}
        series, records = _over_seeds(curves, "radius")
        attacks = {attacks_in(norm, one) for one in results} - {frozenset()}
        note = (
            "On the attacked images, it is the lowest that any attack left at that radius or a "
            f"smaller one. A vertical line marks a threat model. {_BANDS}"
        )
        unit = LEVELS if is_in_levels(norm, results[0]) else ""
        chart = Chart(
            f"Accuracy against the {norm} radius", f"Radius ε ({norm}){unit}", "Accuracy (%)",
            series, note,
            marks=list({threat.epsilon for threat in threats if threat.norm == norm}),
            cautions=["The attacks differ"] if len(attacks) > 1 else [],
            records=records,
        )  # fmt: skip
        yield f"radius {norm}", chart


def _lowest_accuracies(seeds: Sequence[ResultFolder], norm: str) -> list[Points]:
    """The lowest that any attack left at each radius, or at a smaller one, on one grid for all.

    A minimum-norm attack gives a whole curve. Without one, there are only the suites' radii.
    """
    known, radii, has_curve = [], {0.0}, False
    for seed in seeds:
        points = [
            (metric.epsilon, metric.value)
            for metric in (cell.metric for cell in seed.cells.values())
            if metric.kind is Kind.ROBUST_ACCURACY and metric.norm == norm and metric.epsilon
        ]
        radii |= {radius for radius, _ in points}
        rows = seed.results.minimum_norm if seed.results else []
        if curves := [row.curve for row in rows if row.norm == norm and row.curve]:
            points, has_curve = points + curves[-1], True  # The last attack is the best.
        elif points:
            points.append((0, seed.cells[CLEAN].metric.value if CLEAN in seed.cells else 1))
        if points := [point for point in points if np.isfinite(point[1])]:
            known.append(np.array(sorted(points)))
    if has_curve:
        radii |= set(np.linspace(0, max(one[-1, 0] for one in known), _RADII).tolist())
    grid, found = np.array(sorted(radii)), []
    for x, y in (one.T for one in known):
        before = (np.searchsorted(x, grid, "right") - 1).clip(0)
        found.append(np.column_stack([grid, np.minimum.accumulate(y)[before]]))
    return found


def clean_against_robust(experiments: Sequence[Experiment], label: str) -> NamedChart:
    series, records, in_view = [], [], []
    for experiment in experiments:
        points = []
        for seed in (one for one in experiment.seeds if {CLEAN, label} <= one.cells.keys()):
            x, y = seed.cells[CLEAN].metric.value, seed.cells[label].metric.value
            points.append((x, y))
            in_view += np.add((x, y), [[-0.005], [0.005]]).clip(0, 1).tolist()
            records.append(
                {"experiment": experiment.name, "seed": seed.seed, "clean": x, "robust": y}
            )
        series.append(Series(experiment.name, points, "cloud"))
    axes = "Clean accuracy (%)", _accuracy_axis(label)
    note = "Filled marks are means, and hollow ones are seeds."
    chart = Chart("Clean against robust accuracy", *axes, series, note, in_view, records=records)
    return f"clean against {label}", chart


def against_cost(experiments: Sequence[Experiment]) -> tuple[list[NamedChart], list[str]]:
    """The charts, and what they leave out. Only runs validated at one threat model share one."""
    curves: dict[tuple[str, str], dict[str, list[Points]]] = defaultdict(
        lambda: {one.name: [] for one in experiments}
    )
    validations, left_out = defaultdict[str, set[str]](set), []
    for experiment in experiments:
        for run, config in ((one.run, one.config) for one in experiment.seeds if one.run):
            log, radius = read_curves(run / METRICS), validation_radius(config)
            costs, quick = _costs(log, config), config["callbacks"]["minimum_norm"]
            if missing := " or ".join(cost for cost in _COSTS if cost not in costs):
                left_out.append(f"The charts against {missing} leave out {run}: its log lacks it.")
            keys = {
                f"Robust, {radius}": f"val/{radius.norm}/robust_accuracy",
                CLEAN: "val/accuracy",
            }
            for label, accuracy in ((label, log[key]) for label, key in keys.items() if key in log):
                how = quick["budget"], quick["samples"], config["data"].get("validation")
                validations[label].add(repr(how))
                for cost, spent in costs.items():
                    x = np.interp(list(accuracy), range(len(spent)), spent)
                    points = np.column_stack([x, list(accuracy.values())])
                    curves[cost, label][experiment.name].append(points)
    charts = []
    for (cost, label), by_name in curves.items():
        cautions = ["Validation differs"] if len(validations[label]) > 1 else []
        charts.append((f"{cost} {label}", _cost_chart(cost, label, by_name, cautions)))
    return charts, left_out


def _costs(log: Mapping[str, Curve], config: Mapping[str, Any]) -> dict[str, Points]:
    """The passes and the seconds after 0, 1, 2... epochs, as far as the log tells them."""
    epochs, batch = list(log.get(PHASE, ())), config["data"].get("batch_size", np.nan)
    if not epochs or epochs != list(range(1, len(epochs) + 1)):
        return {}

    def each_epoch(key: str, otherwise: float) -> Points:
        return np.array([log.get(key, {}).get(epoch, otherwise) for epoch in epochs])

    steps = np.diff(each_epoch("step", np.nan), prepend=-1)
    counted = each_epoch("speed/images", np.nan)
    images = np.where(np.isnan(counted), steps * batch, counted)
    attack = each_epoch("adversary/forwards", 0) + each_epoch("adversary/backwards", 0)
    costs = {
        "passes": images * (_PASSES_A_STEP + attack),
        "time": images / each_epoch("speed/images_per_second", np.nan),
    }
    return {name: np.cumsum([0, *cost]) for name, cost in costs.items() if np.isfinite(cost).all()}


def _cost_chart(
    cost: str, label: str, curves: Mapping[str, list[Points]], cautions: list[str]
) -> Chart:
    axis, column, units, note = _COSTS[cost]
    series, records = _over_seeds(curves, column)
    most = max(row[column] for row in records)
    unit = max(units, key=lambda unit: units[unit] if most >= 2 * units[unit] else 0)
    series = [replace(one, points=[(x / units[unit], y) for x, y in one.points]) for one in series]
    axes = f"{axis} ({unit})", _accuracy_axis(label)
    title, note = f"Validation accuracy against {cost}", f"{note} {_BANDS}"
    return Chart(title, *axes, series, note, cautions=cautions, records=records)


def _over_seeds(
    curves: Mapping[str, list[Points]], x_column: str
) -> tuple[list[Series], list[dict[str, Any]]]:
    """Each experiment's mean and range, as far as all its seeds go."""
    series, records = [], []
    for name, seeds in curves.items():
        points, intervals = [], []
        for x, y in (np.transpose(one) for one in zip(*seeds, strict=False)):
            points.append((x.mean(), y.mean()))
            intervals.append((y.min(), y.max()))
            numbers = {x_column: x.mean(), "mean": y.mean(), "lowest": y.min(), "highest": y.max()}
            records.append({"experiment": name} | numbers)
        series.append(Series(name, points, intervals=intervals))
    return series, records


def _accuracy_axis(label: str) -> str:
    """In short lines, as a longer one would not fit beside the chart."""
    kind, _, threat = label.partition(", ")
    return "\n".join([f"{kind} accuracy (%)", *textwrap.wrap(threat, _AXIS_WIDTH)])
