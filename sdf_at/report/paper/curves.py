"""The points of each result's curves, and their mean over seeds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdf_at.evaluation import Kind
from sdf_at.report.cells import Cell
from sdf_at.report.paper.experiments import CLEAN
from sdf_at.report.result_folders import ResultFolder
from sdf_at.report.training_log import PHASE, Curve

Points = NDArray[np.float64]  # A row of x and y for each.
_PASSES_A_STEP = 2
_RADII = 100


class Band(NamedTuple):
    """Over an experiment's seeds."""

    x: Points
    mean: Points
    lowest: Points
    highest: Points


def band_of(seeds: Sequence[Points]) -> Band:
    """As far as all the seeds go."""
    length = min(map(len, seeds))
    x, y = np.stack([points[:length] for points in seeds]).transpose(2, 0, 1)
    return Band(x.mean(0), y.mean(0), y.min(0), y.max(0))


def against_radius(seeds: Sequence[ResultFolder], norm: str) -> list[Points]:
    """The lowest accuracy that any attack left at each radius, or at a smaller one.

    A minimum-norm attack gives a whole curve. Without one, there are only the suites' radii.
    """
    known = [points for one in seeds if len(points := _known(one, norm))]
    if not known:
        return []
    radii = {cell.metric.epsilon or 0 for cell in _robust(seeds[0], norm)} | {0}
    if any(norm in one.curves for one in seeds):
        radii |= {*np.linspace(0, max(points[-1, 0] for points in known), _RADII).tolist()}
    grid = np.array(sorted(radii))

    def on_grid(points: Points) -> Points:
        before = (np.searchsorted(points[:, 0], grid, "right") - 1).clip(0)
        return np.column_stack([grid, np.minimum.accumulate(points[:, 1])[before]])

    return list(map(on_grid, known))


def _robust(one: ResultFolder, norm: str) -> list[Cell]:
    cells = (cell for cell in one.cells.values() if cell.metric.kind is Kind.ROBUST_ACCURACY)
    return [cell for cell in cells if cell.metric.norm == norm and cell.metric.epsilon is not None]


def _known(one: ResultFolder, norm: str) -> Points:
    points = [(cell.metric.epsilon or 0, cell.metric.value) for cell in _robust(one, norm)]
    points += one.curves.get(norm, [])
    if points and norm not in one.curves:
        points.append((0, one.cells[CLEAN].metric.value))
    return np.array(sorted(point for point in points if np.isfinite(point[1])))


def training_costs(log: Mapping[str, Curve], images_a_step: int | None) -> dict[str, Curve]:
    """The passes and the seconds up to the end of each epoch, as far as the log tells them."""
    epochs = list(log.get(PHASE, ()))
    if not images_a_step or epochs != list(range(1, len(epochs) + 1)) or not epochs:
        return {}

    def each_epoch(key: str, otherwise: float) -> Points:
        return np.array([log.get(key, {}).get(epoch, otherwise) for epoch in epochs])

    images = images_a_step * np.diff(each_epoch("step", np.nan), prepend=-1)
    attack = each_epoch("adversary/forwards", 0) + each_epoch("adversary/backwards", 0)
    costs = {
        "passes": images * (_PASSES_A_STEP + attack),
        "time": images / each_epoch("speed/images_per_second", np.nan),
    }
    return {
        name: dict(zip([0, *epochs], [0, *cost.cumsum().tolist()], strict=True))
        for name, cost in costs.items()
        if np.isfinite(cost).all()
    }


def against_cost(accuracy: Curve, cost: Curve) -> Points:
    x = np.interp(list(accuracy), list(cost), list(cost.values()))
    return np.column_stack([x, list(accuracy.values())])
