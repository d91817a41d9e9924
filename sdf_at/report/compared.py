"""One result as `compare` sees it, whether it is an evaluation or a training run."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdf_at._core.norms import format_radius
from sdf_at.evaluation import Kind, Metric, Radius, Status


@dataclass(frozen=True)
class Cell:
    """`images` is given where a run's metric has a count of its own.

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


@dataclass(frozen=True)
class Compared:
    """Results with the same `experiment` and `images` differ only in their seed.

    `images` is an evaluation's hash of them. For a run it stands for the settings that choose
    the images, and for its test split's fingerprint, or the data's name if it has none.
    `settings` are by dotted key. `run` is the folder of the run that trained the model, if known.
    `curves` give accuracy against the radius, by norm.
    """

    path: Path
    name: str
    is_run: bool
    experiment: str
    seed: str
    data: str
    images: str
    cells: dict[str, Cell]
    warnings: list[str]
    settings: dict[str, Any]
    run: Path | None
    threats: list[Radius]
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    images_by_name: str | None = None  # What `images` would be without a run's fingerprint.
