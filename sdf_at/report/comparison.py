"""Several evaluations side by side."""

from collections.abc import Mapping

from sdf_at.evaluation import Accuracy, Results
from sdf_at.report.formatting import (
    CURVATURE_LABELS,
    format_interval,
    format_median,
    format_number,
    format_share,
)
from sdf_at.report.table import Table
from sdf_at.report.tables import radius_of


def comparison_table(evaluations: Mapping[str, Results]) -> Table:
    """A column for each evaluation. Figures of different suites or attacks never share a row."""
    columns = [_cells(results) for results in evaluations.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    return Table("Accuracies with their 95% intervals", ["", *evaluations], rows)


def comparison_warnings(evaluations: Mapping[str, Results]) -> list[str]:
    warnings = [f"{name}: {text}" for name, own in evaluations.items() for text in own.warnings]
    if len({results.data.sha256 for results in evaluations.values()}) > 1:
        warnings.insert(0, "These results were not all measured on the same images.")
    return warnings


def _cells(results: Results) -> dict[str, str]:
    def accuracy(row: Accuracy) -> str:
        return f"{format_share(row.accuracy)} ({format_interval(row.interval)})"

    cells = {"Images": str(results.clean.samples), "Clean": accuracy(results.clean)}
    for row in results.robust_accuracy:
        cells[f"Robust, {radius_of(row)} ({row.suite})"] = accuracy(row)
    for found in results.minimum_norm:
        cells[f"Median {found.norm} ({found.attack})"] = format_median(found)
    for name, spread in results.curvature.items():
        cells[CURVATURE_LABELS[name]] = (
            f"{format_number(spread.mean)} ± {format_number(spread.std)}"
        )
    return cells
