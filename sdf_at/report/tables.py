"""The tables of an evaluation's results, and of a training run's scores."""

import math

from sdf_at._core.norms import format_radius
from sdf_at.evaluation import CURVATURE_LABELS, Accuracy, Results, RobustAccuracy
from sdf_at.report.formatting import (
    format_interval,
    format_number,
    format_percent,
    format_value,
)
from sdf_at.report.scores import Scores
from sdf_at.report.table import Table

DISTANCE_NOTE = (
    "sdf-20 is budgeted SDF with 20 gradient steps, and best takes each image's least distance. "
    "A failure is an infinite distance in the median, and is left out of the mean."
)
EFFORT_NOTE = (
    "Each cell gives the images that an attack was run on and, in brackets, those that it broke. "
    "A check runs on a sample of the images that looked safe, to find masked gradients. "
    "Reused counts the verdicts that were taken over from a larger radius, with the attacks that "
    "they had there, and inherited those of them that are survivors."
)


def radius_of(row: RobustAccuracy) -> str:
    return format_radius(row.norm, row.epsilon)


def accuracy_table(results: Results) -> Table:
    clean = results.clean
    rows = [["none", "clean", "", *_accuracy_cells(clean), "", ""]]
    norms = [row.norm for row in results.robust_accuracy]
    for row in sorted(results.robust_accuracy, key=lambda r: (norms.index(r.norm), r.epsilon)):
        passes = f"{row.forwards:.0f}/{row.backwards:.0f}"
        if passes == "0/0":
            passes = "reused" if row.epsilon and clean.correct else "none"
        labels = [radius_of(row), row.suite, row.status.value]
        rows.append([*labels, *_accuracy_cells(row), passes, f"{row.seconds:.1f}"])
    rows += [
        ["union", u.suite, u.status.value, *_accuracy_cells(u), "", ""] for u in results.unions
    ]
    header = ["Radius", "Suite", "Status", "Accuracy", "95% interval", "Passes", "Seconds"]
    return Table(f"Accuracy on {clean.samples} images", header, rows, labels=3)


def checklist_table(results: Results) -> Table:
    outcomes = {True: "passed", False: "FAILED", None: "not made"}
    rows = [[check.claim, outcomes[check.passed]] for check in results.checks]
    return Table("Checklist", ["Check", "Outcome"], rows, labels=2)


def effort_tables(results: Results) -> list[Table]:
    """How many images got which attack, for each suite of more than one."""
    sweeps: dict[str, list[RobustAccuracy]] = {}
    for row in results.robust_accuracy:
        if row.attacked and row.suite != "sdf":
            sweeps.setdefault(f"Suite {row.suite} in {row.norm}", []).append(row)
    return [_effort_table(title, sweep) for title, sweep in sweeps.items()]


def _effort_table(title: str, sweep: list[RobustAccuracy]) -> Table:
    def cell(row: RobustAccuracy, attack: str) -> str:
        count = row.attacked.get(attack)
        return f"{count} ({row.broken_by.get(attack, 0)})" if count else "0"

    longest_first = sorted(sweep, key=lambda row: -len(row.attacked))
    attacks = dict.fromkeys(attack for row in longest_first for attack in row.attacked)
    rows = [[attack, *(cell(row, attack) for row in sweep)] for attack in attacks]
    if len(sweep) > 1:
        rows.append(["reused", *(str(row.reused) for row in sweep)])
        rows.append(["inherited", *(str(row.inherited) for row in sweep)])
    return Table(title, ["Attack", *map(radius_of, sweep)], rows)


def _accuracy_cells(row: Accuracy) -> list[str]:
    return [format_percent(row.accuracy), format_interval(row.interval)]


def distance_table(results: Results) -> Table:
    rows = [
        [
            row.norm,
            row.attack,
            format_percent(row.fooling_rate),
            format_number(row.mean),
            format_value(row.metric()),
            "none" if math.isnan(row.forwards) else f"{row.forwards:.0f}/{row.backwards:.0f}",
            f"{row.seconds:.1f}",
        ]
        for row in results.minimum_norm
    ]
    title = f"Distance to the boundary, on the {results.clean.correct} correct images"
    return Table(
        title, ["Norm", "Attack", "Fooled", "Mean", "Median", "Passes", "Seconds"], rows, 2
    )


def curvature_table(results: Results) -> Table:
    rows = [
        [CURVATURE_LABELS[name], *map(format_number, (row.mean, row.std, row.median))]
        for name, row in results.curvature.items()
    ]
    return Table("Curvature of the loss", ["", "Mean", "Standard deviation", "Median"], rows)


def other_table(results: Results) -> Table:
    rows = [[one.label, format_value(one)] for one in results.other_metrics if one.label]
    return Table("Other measurements", ["", "Value"], rows)


def scores_table(scores: Scores) -> Table:
    """A run's metrics, with a column for before its adversarial phase and one for after."""
    rows = [
        [row[-1].label, *(format_value(metric) if metric else "n/a" for metric in row)]
        for row in scores.rows()
        if row[-1]
    ]
    compared = ", before and after the adversarial phase" if len(scores.columns) > 1 else ""
    header = [f"Threat model {scores.threat}" if scores.threat else ""]
    return Table(
        f"On {scores.split} images{compared}", header + [c.name for c in scores.columns], rows
    )
