"""A run's report.html: the dashboard's curves, for users with no W&B account."""

import csv
import io
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sdf_at.report.dashboard import sections
from sdf_at.report.html import plot, write_page
from sdf_at.report.scores import Scores
from sdf_at.report.tables import scores_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASE = "train/adversarial_phase"
_MOST_MARKED_POINTS = 30


def read_metrics(path: Path) -> list[dict[str, str]]:
    """The log's whole rows. A kill can leave half of a last one."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def write_training_page(path: Path, log: Path, scores: Scores | None) -> None:
    series: dict[str, dict[int, float]] = {}
    for row in read_metrics(log):
        for key, value in row.items():
            if value:  # Of steps that a resumed run repeated, the later value stands.
                series.setdefault(key, {})[int(row["step"])] = float(value)
    phases = series.get(_PHASE, {})
    switch = max((step for step, on in phases.items() if not on), default=0)
    draw = partial(_draw, series, switch if any(phases.values()) else None)
    norm = "linf" if "val/linf/median_distance" in series else "l2"
    groups = {
        name: [
            plot(title, "Step", "", partial(draw, keys))
            for title, keys in plots.items()
            if series.keys() & keys and keys != [_PHASE]
        ]
        for name, plots in sections(norm).items()
    }
    name = path.resolve().parent.name
    table = scores_table(scores) if scores else None
    write_page(path, "training.html", name=name, scores=table, groups=groups)


def _draw(
    series: Mapping[str, Mapping[int, float]], switch: int | None, keys: list[str], axes: "Axes"
) -> None:
    for key in keys:
        if points := sorted(series.get(key, {}).items()):
            marker = "." if len(points) <= _MOST_MARKED_POINTS else ""
            axes.plot(*zip(*points, strict=True), marker=marker, label=key)
    if switch is not None:
        axes.axvline(switch, color="grey", linestyle="--", label="adversarial phase starts")
