"""A paper's tables: as text for readers, and as numbers for programs."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from sdf_at.report.formatting import format_interval
from sdf_at.report.paper.cautions import IN_DOUBT
from sdf_at.report.paper.differences import Difference, winner_of
from sdf_at.report.paper.experiments import Experiment
from sdf_at.report.paper.names import differing
from sdf_at.report.recipe import plain
from sdf_at.report.table import Table

_MOST_SETTINGS_TO_NAME = 4
_TESTS = (
    "The test over images is paired: McNemar's for one seed each, or else a t-test. The interval "
    "over seeds is Welch's. The overall p-value counts both kinds of chance, and has Holm's "
    "correction for this table's tests. A difference is real if it is below 0.05."
)


class PaperTable(NamedTuple):
    """`records` are the rows of its CSV file."""

    table: Table
    records: list[dict[str, Any]]

    @classmethod
    def of_text(cls, table: Table) -> "PaperTable":
        return cls(table, [dict(zip(table.header, row, strict=True)) for row in table.rows])


def results_table(
    experiments: Sequence[Experiment], labels: Sequence[str], differences: Sequence[Difference]
) -> PaperTable:
    winners = [winner_of(label, differences) for label in labels]
    rows = [
        [one.name, str(len(one.seeds)), *(_accuracy(one, label) for label in labels)]
        for one in experiments
    ]
    bold = frozenset(
        (row, 2 + column)
        for row, one in enumerate(experiments)
        for column, winner in enumerate(winners)
        if winner is one
    )
    counts = [{one.count(label) for one in experiments if one.cells(label)} for label in labels]
    rows.append(["Images", "", *(" or ".join(sorted(map(_count, own))) for own in counts)])
    title = (
        "Accuracy (%), as the mean ± standard deviation over seeds, or for one seed with its 95% "
        "interval. Bold marks a figure that is really above all others in its column."
    )
    records = [
        _record(one, label) | {"winner": winner is one}
        for one in experiments
        for label, winner in zip(labels, winners, strict=True)
        if one.cells(label)
    ]
    table = Table(title, ["", "Seeds", *labels], rows, bold=bold, notes=_unnamed(experiments))
    return PaperTable(table, records)


def _accuracy(experiment: Experiment, label: str) -> str:
    if not (values := experiment.values(label)):
        return ""
    text = f"{100 * experiment.mean(label):.1f}"
    if len(values) > 1:
        text += f" ± {100 * statistics.stdev(values):.1f}"
    elif interval := experiment.interval(label):
        text += f" ({format_interval(interval)})"
    if len(values) < len(experiment.seeds):
        text += f", {len(values)} of the seeds"
    return text + IN_DOUBT * experiment.is_in_doubt(label)


def _count(images: int | None) -> str:
    return f"{images:,}" if images else "unknown"


def _record(experiment: Experiment, label: str) -> dict[str, Any]:
    values = experiment.values(label)
    return {
        "experiment": experiment.name,
        "metric": label,
        "mean": experiment.mean(label),
        "standard_deviation": statistics.stdev(values) if len(values) > 1 else math.nan,
        "seeds": len(values),
        "images": experiment.count(label) or "",
        "status": experiment.status(label) or "",
        "in_doubt": experiment.is_in_doubt(label),
    }


def _unnamed(experiments: Sequence[Experiment]) -> list[str]:
    """A name must not pass for the only difference."""
    trained = [one.settings for one in experiments if one.first.run]
    named = {"seed", *(key for one in experiments for key in one.named_by)}
    shared = (key for key in differing(trained) if all(key in one for one in trained))
    if not (others := [key for key in shared if key not in named]):
        return []
    is_short = len(others) <= _MOST_SETTINGS_TO_NAME
    return [
        f"The rows also differ in {', '.join(others) if is_short else f'{len(others)} settings'}."
    ]


def differences_table(differences: Sequence[Difference]) -> PaperTable:
    rows = [
        [
            one.label,
            one.higher.name,
            one.lower.name,
            f"{100 * one.gain:.1f}",
            format_interval(one.interval).replace("-", "−") if one.interval else "",
            _p_value(one.p_over_images),
            _p_value(one.p),
            one.verdict,
        ]
        for one in differences
    ]
    header = [
        "",
        "Higher",
        "Lower",
        "By",
        "95% over seeds",
        "p over images",
        "p overall",
        "Verdict",
    ]
    records = [
        {
            "metric": one.label,
            "higher": one.higher.name,
            "lower": one.lower.name,
            "difference": one.gain,
            **dict(zip(("low", "high"), one.interval or ("", ""), strict=True)),
            "p_over_images": "" if one.p_over_images is None else one.p_over_images,
            "p_overall": "" if one.p is None else one.p,
            "verdict": one.verdict,
        }
        for one in differences
    ]
    title = "Differences in accuracy, in percentage points."
    return PaperTable(Table(title, header, rows, labels=3, notes=[_TESTS]), records)


def _p_value(p: float | None) -> str:
    return "" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def settings_table(experiments: Sequence[Experiment]) -> PaperTable:
    settings = [one.settings for one in experiments]
    rows = [
        [key, *(plain(one[key]) if key in one else "" for one in settings)]
        for key in differing(settings)
    ]
    header = ["Setting", *(one.name for one in experiments)]
    return PaperTable.of_text(Table("The settings that differ.", header, rows))
