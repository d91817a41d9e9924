"""The tables of an evaluation's results, and of a training run's scores."""

import math

from sdf_at.evaluation import Accuracy, Distances, Results, RobustAccuracy, format_radius
from sdf_at.report.formatting import (
    CURVATURE_LABELS,
    format_interval,
    format_number,
    format_share,
)
from sdf_at.report.scores import Scores
from sdf_at.report.table import Table


def radius_of(row: RobustAccuracy) -> str:
    return format_radius(row.norm, row.epsilon)


def format_median(row: Distances) -> str:
    """JSON has no infinity, so a median that failures push there is stored as null."""
    return "inf" if math.isnan(row.median) and row.failures else format_number(row.median)


def accuracy_table(results: Results) -> Table:
    clean = results.clean
    rows = [["none", "clean", *_accuracy_cells(clean), "", "", ""]]
    for row in results.robust_accuracy:
        passes = f"{row.forwards:.0f}/{row.backwards:.0f}"
        costs = [str(row.reused), passes, f"{row.seconds:.1f}"]
        rows.append([radius_of(row), row.suite, *_accuracy_cells(row), *costs])
    header = ["Radius", "Suite", "Accuracy", "95% interval", "Reused", "Passes", "Seconds"]
    return Table(f"Accuracy on {clean.samples} images", header, rows, labels=2)


def _accuracy_cells(row: Accuracy) -> list[str]:
    return [format_share(row.accuracy), format_interval(row.interval)]


def distance_table(results: Results) -> Table:
    rows = [
        [
            row.norm,
            row.attack,
            format_share(row.fooling_rate),
            format_number(row.mean),
            format_median(row),
            "0/0" if math.isnan(row.forwards) else f"{row.forwards:.0f}/{row.backwards:.0f}",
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


def scores_table(scores: Scores) -> Table:
    """A run's figures, with a column for before its adversarial phase and one for after."""
    columns = [
        {
            figure.label: (format_share if figure.is_share else format_number)(figure.value)
            for figure in column.figures
            if figure.label
        }
        for column in scores.columns
    ]
    rows = [[label, *(column.get(label, "n/a") for column in columns)] for label in columns[0]]
    compared = ", before and after the adversarial phase" if len(columns) > 1 else ""
    return Table(f"On test images{compared}", ["", *(c.name for c in scores.columns)], rows)
