"""The tables of an evaluation's results, and of a training run's scores."""

from collections.abc import Mapping
from typing import Any

from sdf_at.evaluation import format_radius
from sdf_at.report.formatting import (
    CURVATURE_LABELS,
    format_interval,
    format_number,
    format_share,
)
from sdf_at.report.table import Table

Results = Mapping[str, Any]


def radius_of(row: Results) -> str:
    return format_radius(row["norm"], row["epsilon"])


def format_median(row: Results) -> str:
    """JSON has no infinity, so a median that failures push there is stored as null."""
    return "inf" if row["median"] is None and row["failures"] else format_number(row["median"])


def accuracy_table(results: Results) -> Table:
    clean = results["clean"]
    rows = [["none", "clean", *_accuracy_cells(clean), "", "", ""]]
    for row in results["robust_accuracy"]:
        passes = f"{row['forwards']:.0f}/{row['backwards']:.0f}"
        costs = [str(row["reused"]), passes, f"{row['seconds']:.1f}"]
        rows.append([radius_of(row), row["suite"], *_accuracy_cells(row), *costs])
    header = ["Radius", "Suite", "Accuracy", "95% interval", "Reused", "Passes", "Seconds"]
    return Table(f"Accuracy on {clean['samples']} images", header, rows, labels=2)


def _accuracy_cells(row: Results) -> list[str]:
    return [format_share(row["accuracy"]), format_interval(row["interval"])]


def distance_table(results: Results) -> Table:
    rows = [
        [
            row["norm"],
            row["attack"],
            format_share(row["fooling_rate"]),
            format_number(row["mean"]),
            format_median(row),
            f"{row['forwards'] or 0:.0f}/{row['backwards'] or 0:.0f}",
            f"{row['seconds']:.1f}",
        ]
        for row in results["minimum_norm"]
    ]
    title = f"Distance to the boundary, on the {results['clean']['correct']} correct images"
    return Table(
        title, ["Norm", "Attack", "Fooled", "Mean", "Median", "Passes", "Seconds"], rows, 2
    )


def curvature_table(results: Results) -> Table:
    rows = [
        [CURVATURE_LABELS[name], *(format_number(row[key]) for key in ("mean", "std", "median"))]
        for name, row in results["curvature"].items()
    ]
    return Table("Curvature of the loss", ["", "Mean", "Standard deviation", "Median"], rows)


def scores_table(scores: Mapping[str, Mapping[str, float]]) -> Table:
    """A run's figures, with a column for before its adversarial phase and one for after."""
    rows = []
    for label in next(iter(scores.values()), {}):
        formatted = format_share if "accuracy" in label or "rate" in label else format_number
        rows.append([label, *(formatted(column.get(label)) for column in scores.values())])
    compared = ", before and after the adversarial phase" if len(scores) > 1 else ""
    return Table(f"On test images{compared}", ["", *scores], rows)
