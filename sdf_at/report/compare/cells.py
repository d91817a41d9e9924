"""One result's metrics, each under the label that it shares with those of other results."""

from dataclasses import dataclass, replace

from sdf_at._core.norms import format_radius
from sdf_at.evaluation import Kind, Metric, Results, Status, worst_case_status
from sdf_at.report.formatting import is_in_levels
from sdf_at.report.status import robust_word

CLEAN = "Clean"


@dataclass(frozen=True)
class Cell:
    """`attacks` are given where the label does not name them all.

    A cell that only repeats another is not needed: its row shows if another column needs it.
    """

    metric: Metric
    status: Status | None = None
    attacks: frozenset[str] = frozenset()
    is_in_doubt: bool = False
    is_needed: bool = True


def attacks_in(norm: str, results: Results) -> frozenset[str]:
    return frozenset(one.attack for one in results.metrics if one.norm == norm and one.attack)


def cells_of(results: Results) -> dict[str, Cell]:
    """Metrics of different suites or attacks never share a label."""
    cells = [Cell(metric) for metric in results.metrics]
    cells += [Cell(union.metric(), union.status) for union in results.unions]
    has_failed = any(check.passed is False for check in results.checks)
    surrogate = frozenset(["surrogate"] if results.surrogate else [])
    # The strongest suite at each radius comes last, so that its worst case stays.
    for row in sorted(results.robust_accuracy, key=lambda row: (not row.quick, row.samples)):
        worst = row.worst_case
        is_in_doubt = has_failed and worst.accuracy > 0
        cells.append(Cell(row.metric(), row.status, surrogate, is_in_doubt))
        metric = replace(
            row.metric(), value=worst.accuracy, attack="all attacks", outcomes=worst.outcomes
        )
        is_needed = all(
            worst.correct < other.correct
            for other in results.robust_accuracy
            if (other.radius, other.samples) == (row.radius, row.samples)
        )
        attacks = attacks_in(row.norm, results) | surrogate
        cells.append(Cell(metric, worst_case_status(row, results), attacks, is_in_doubt, is_needed))
    for best in {row.norm: row.metric() for row in results.minimum_norm}.values():
        if is_in_levels(best.norm or "", results):
            cells.append(Cell(replace(best, norm=f"{best.norm} × 255", value=255 * best.value)))
    return {label: cell for cell in cells if (label := _label(cell.metric, results))}


def radius_text(metric: Metric) -> str:
    """Of a robust accuracy. A union has a name, and no radius."""
    norm = metric.norm or ""
    return norm if metric.epsilon is None else format_radius(norm, metric.epsilon)


def _label(metric: Metric, results: Results) -> str:
    """Empty for what is not compared."""
    match metric.kind:
        case Kind.CLEAN_ACCURACY:
            return CLEAN if results.data.is_labelled else ""
        case Kind.ROBUST_ACCURACY:
            return f"{robust_word(results)}, {radius_text(metric)} ({metric.attack})"
        case Kind.MEDIAN_DISTANCE:
            return f"Median {metric.norm} ({metric.attack})"
        case Kind.DETAIL:
            return ""
    return metric.label
