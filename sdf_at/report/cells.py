"""A record's figures, each under the label that it shares with those of other records."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from sdf_at._core.norms import format_radius
from sdf_at.evaluation import Kind, Metric, Results, Status, worst_case_status
from sdf_at.report.status import robust_word


@dataclass(frozen=True)
class Cell:
    """`images` is given where it is not the count of the clean accuracy.

    A cell that only repeats another is not `needed`: its row shows if another column needs it.
    `attacks` are given where the row's label does not name them all.
    """

    metric: Metric
    images: int | None = None
    needed: bool = True
    attacks: frozenset[str] = frozenset()
    is_in_doubt: bool = False
    status: Status | None = None


def attacks_in(norm: str, metrics: Iterable[Metric]) -> frozenset[str]:
    return frozenset(one.attack for one in metrics if one.norm == norm and one.attack)


def row_of(metric: Metric) -> str:
    """The row that a metric shares with the same measurement of other results, if it has one."""
    if metric.is_union:
        return f"Robust, {metric.norm} ({metric.attack})"
    if metric.kind is Kind.ROBUST_ACCURACY:
        return f"Robust, {format_radius(metric.norm or '', metric.epsilon or 0)} ({metric.attack})"
    if metric.kind is Kind.MEDIAN_DISTANCE:
        return f"Median {metric.norm} ({metric.attack})"
    return {Kind.CLEAN_ACCURACY: "Clean", Kind.DETAIL: ""}.get(metric.kind, metric.label)


def cells_of(results: Results) -> dict[str, Cell]:
    count = results.clean.samples

    def own_count(metric: Metric) -> int | None:
        return metric.samples if metric.attack and metric.samples != count else None

    cells = {"Images": Cell(Metric("samples", "Images", count))} if count else {}
    cells |= {row_of(one): Cell(one, own_count(one)) for one in results.metrics if row_of(one)}
    has_failed = any(check.passed is False for check in results.checks)
    unnamed = frozenset(["surrogate"] if results.surrogate else [])
    for union in results.unions:
        metric = union.metric()
        cells[row_of(metric)] = Cell(metric, own_count(metric), status=union.status)
    for row in results.robust_accuracy:
        metric, least = row.metric(), row.worst_case
        is_in_doubt = has_failed and least.accuracy > 0
        cell = Cell(metric, own_count(metric), True, unnamed, is_in_doubt, row.status)
        cells[row_of(metric)] = cell
    # The strongest suite at each radius comes last, and its worst case stays.
    for row in sorted(results.robust_accuracy, key=lambda row: (not row.quick, row.samples)):
        cell, least = cells[row_of(row.metric())], row.worst_case
        rivals = (one for one in results.robust_accuracy if one.radius == row.radius)
        lowest = min(one.correct for one in rivals if one.samples == row.samples)
        worst = replace(
            cell.metric, value=least.accuracy, attack="all attacks", outcomes=least.outcomes
        )
        cells[row_of(worst)] = replace(
            cell,
            metric=worst,
            needed=least.correct < lowest,
            attacks=attacks_in(row.norm, results.metrics) | unnamed,
            status=worst_case_status(row, results),
        )
    word = robust_word(results)
    return {re.sub("^Robust", word, label): cell for label, cell in cells.items()}
