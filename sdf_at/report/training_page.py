"""A run's report.html: its scores, its recipe and its curves."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import yaml

from sdf_at.evaluation import wilson_interval
from sdf_at.report import charts
from sdf_at.report.formatting import format_interval, format_number, format_share
from sdf_at.report.html import write_page
from sdf_at.report.recipe import describe_recipe
from sdf_at.report.scores import Column, Figure, Scores
from sdf_at.report.training_charts import TrainingCharts
from sdf_at.report.training_log import read_curves


class Cell(NamedTuple):
    value: str
    interval: str = ""


class Row(NamedTuple):
    """One figure, with a cell for each set of weights. The last is the trained model's."""

    key: str
    label: str
    cells: list[Cell]
    last: float


def write_training_page(path: Path, log: Path, scores: Scores | None) -> None:
    """The recipe is read from the config.yaml beside the log."""
    config = yaml.safe_load(log.with_name("config.yaml").read_text(encoding="utf-8"))
    nearest = config["callbacks"]["minimum_norm"]
    curves = TrainingCharts(read_curves(log), nearest["norm"], nearest["epsilon"])
    columns = scores.columns if scores else []
    rows = _rows(columns)
    best = curves.epochs.best
    robust = curves.robust_accuracy.get(best or 0)
    write_page(
        path,
        "training.html",
        name=path.resolve().parent.name,
        columns=[column.name for column in columns],
        split=scores.split if scores else "test",
        notes=scores.notes if scores else [],
        rows=rows,
        headlines=_headlines(rows),
        epochs=curves.epochs,
        robust_at_best=robust is not None and format_share(robust),
        recipe=describe_recipe(config),
        sections=curves.sections() if curves.epochs.last else {},
        frame=charts,
    )


def _rows(columns: list[Column]) -> list[Row]:
    """Robust accuracies come first."""
    by_key = [{figure.key: figure for figure in column.figures} for column in columns]
    rows = [
        Row(key, figure.label, [_cell(key, figures) for figures in by_key], figure.value)
        for key, figure in (by_key[-1] if by_key else {}).items()
        if figure.label
    ]
    return sorted(rows, key=lambda row: (not _is_a_suite_s(row), not _is_robust(row)))


def _is_robust(row: Row) -> bool:
    return row.label.startswith("Robust accuracy")


def _is_a_suite_s(row: Row) -> bool:
    return _is_robust(row) and not row.key.endswith("/robust_accuracy")


def _headlines(rows: list[Row]) -> list[Row]:
    """Each norm at the field's usual radius, or else at its first.

    Every robust accuracy is an upper bound, so of several at one radius the lowest is shown.
    """
    chosen = []
    for norm, usual in (("l2", "l2_0.5"), ("linf", "linf_8_255")):
        if own := [row for row in rows if _is_robust(row) and f"/{norm}" in f"/{row.key}"]:
            first = min(own, key=lambda row: not row.key.endswith(f"/{usual}"))
            rivals = [row for row in own if _without_attack(row) == _without_attack(first)]
            chosen.append(min(rivals, key=lambda row: row.last))
    return chosen + [row for row in rows if row.key == "accuracy"]


def _without_attack(row: Row) -> str:
    return row.label.partition(" (")[0]


def _cell(key: str, figures: Mapping[str, Figure]) -> Cell:
    if (figure := figures.get(key)) is None:
        return Cell("n/a")
    if not figure.is_share:
        return Cell(format_number(figure.value))
    count = figures.get(_key_of_count(key))
    if count is None or not count.value or math.isnan(figure.value):
        return Cell(format_share(figure.value))
    interval = wilson_interval(round(figure.value * count.value), int(count.value))
    return Cell(format_share(figure.value), format_interval(interval))


def _key_of_count(key: str) -> str:
    """Of the figure that counts an accuracy's images. Other shares have none.

    >>> [_key_of_count(key) for key in ("accuracy", "l2/robust_accuracy", "apgd/linf_8_255")]
    ['samples', 'l2/samples', 'apgd/linf_samples']
    """
    group, slash, name = key.rpartition("/")
    count = "samples" if name.endswith("accuracy") else f"{name.partition('_')[0]}_samples"
    return group + slash + count
