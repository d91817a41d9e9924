"""A run's report.html: its scores, its recipe and its curves."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import yaml

from sdf_at._core.norms import NORMS
from sdf_at.evaluation import Kind, Metric, Radius
from sdf_at.report.formatting import format_interval, format_percent, format_value
from sdf_at.report.html import write_page
from sdf_at.report.recipe import describe_recipe, validation_radius
from sdf_at.report.scores import Scores
from sdf_at.report.training_charts import TrainingCharts
from sdf_at.report.training_log import read_curves


class Cell(NamedTuple):
    value: str
    interval: str = ""


class Row(NamedTuple):
    """One metric of the trained model, with a cell for each set of weights."""

    metric: Metric
    cells: list[Cell]


def write_training_page(
    path: Path, log: Path, scores: Scores | None, suites: Mapping[str, str] | None = None
) -> None:
    """The recipe is read from the config.yaml beside the log. `suites` labels further curves."""
    config = yaml.safe_load(log.with_name("config.yaml").read_text(encoding="utf-8"))
    validated_at = validation_radius(config)
    curves = TrainingCharts(read_curves(log), validated_at, suites)
    rows = [Row(r[-1], list(map(_cell, r))) for r in (scores.rows() if scores else ()) if r[-1]]
    robust = curves.robust_accuracy.get(curves.epochs.best or 0)
    write_page(
        path,
        "training.html",
        name=path.resolve().parent.name,
        columns=[column.name for column in scores.columns] if scores else [],
        split=scores.split if scores else "test",
        notes=scores.notes if scores else [],
        rows=rows,
        headlines=_headlines(rows, (scores and scores.threat) or validated_at),
        epochs=curves.epochs,
        robust_at_best=robust is not None and format_percent(robust),
        recipe=describe_recipe(config),
        sections=curves.sections() if curves.epochs.last else {},
    )


def _headlines(rows: list[Row], threat: Radius) -> list[Row]:
    """Each norm at the threat model's radius, or at its usual one, or else at its first.

    Every robust accuracy is an upper bound, so of several at one radius the lowest is shown.
    """
    robust = [row for row in rows if row.metric.kind is Kind.ROBUST_ACCURACY]
    chosen = []
    for norm in dict.fromkeys(row.metric.norm or "" for row in robust):
        own = [row for row in robust if row.metric.norm == norm]
        usual = NORMS[norm].usual_radius if norm in NORMS else None  # A union has no radius.
        wanted = threat.epsilon if norm == threat.norm else usual
        epsilon = min((row.metric.epsilon for row in own), key=lambda radius: radius != wanted)
        at_radius = [row for row in own if row.metric.epsilon == epsilon]
        chosen.append(min(reversed(at_radius), key=lambda row: row.metric.value))
    return chosen + [row for row in rows if row.metric.kind is Kind.CLEAN_ACCURACY]


def _cell(metric: Metric | None) -> Cell:
    if metric is None:
        return Cell("n/a")
    return Cell(format_value(metric), format_interval(metric.interval) if metric.interval else "")
