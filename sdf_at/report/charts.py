"""Lay out a line chart over epochs, for templates/chart.html to draw.

Every run ends with a dozen of these. matplotlib would take seconds over them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Scale = Literal["share", "linear", "log"]

WIDTH, HEIGHT = 460, 240
LEFT, RIGHT, TOP, BOTTOM = 52, 448, 22, 202  # The edges of the area that holds the curves.
_TICKS = 5
_MOST_POINTS = 400
_MOST_DOTS = 30


@dataclass(frozen=True)
class Line:
    """`band` holds an interval round each of the points."""

    label: str
    colour: str
    points: Mapping[float, float]
    band: Mapping[float, tuple[float, float]] = field(default_factory=dict)


class Mark(NamedTuple):
    at: float
    label: str


class DrawnLine(NamedTuple):
    label: str
    colour: str
    path: str
    band: str
    dots: list[tuple[float, float, str]]


@dataclass(frozen=True)
class Chart:
    """In the picture's own coordinates. `shaded_from` is where the adversarial phase begins."""

    title: str
    note: str
    lines: list[DrawnLine]
    x_ticks: list[Mark]
    y_ticks: list[Mark]
    shaded_from: float | None
    best: float | None


@dataclass(frozen=True)
class Epochs:
    """The x axis, which all charts of a page share."""

    last: float
    adversarial_from: float | None
    best: float | None

    def x(self, epoch: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * epoch / self.last, 1)

    def ticks(self) -> list[Mark]:
        step = max(1, int(_round_step(self.last / (_TICKS + 1))))
        return [Mark(self.x(epoch), str(epoch)) for epoch in range(0, int(self.last) + 1, step)]


def lay_out(
    title: str, note: str, lines: Iterable[Line], epochs: Epochs, scale: Scale = "linear"
) -> Chart | None:
    """None if there is nothing to draw."""
    if not (lines := [line for line in lines if line.points]):
        return None
    values = [value for line in lines for value in line.points.values()]
    values += [end for line in lines for ends in line.band.values() for end in ends]
    axis = _Axis(values, scale)
    return Chart(
        title,
        note,
        [_draw(line, epochs, axis) for line in lines],
        epochs.ticks(),
        [Mark(axis.y(tick), axis.label(tick)) for tick in axis.ticks],
        None if epochs.adversarial_from is None else epochs.x(epochs.adversarial_from),
        None if epochs.best is None else epochs.x(epochs.best),
    )


class _Axis:
    """From zero, or over powers of ten where a logarithmic scale is asked for and has room."""

    def __init__(self, values: Sequence[float], scale: Scale) -> None:
        low, high = min(values), max(values)
        self._is_share, self._is_log = scale == "share", scale == "log" and 0 < 10 * low < high
        if self._is_log:
            top = math.ceil(math.log10(high) - 1e-6)
            bottom = max(math.floor(math.log10(low) + 1e-6), top - _TICKS)
            self.ticks = [10.0**power for power in range(bottom, top + 1)]
        else:
            low, high = min(low, 0), max(high, 0) if high or low else 1
            step = _round_step((high - low) / _TICKS)
            steps = range(math.floor(low / step), math.ceil(high / step - 1e-6) + 1)
            self.ticks = [step * count for count in steps]

    def y(self, value: float) -> float:
        ends = [self.ticks[0], self.ticks[-1], max(value, self.ticks[0])]
        low, high, at = map(math.log, ends) if self._is_log else ends
        return round(BOTTOM - (BOTTOM - TOP) * (at - low) / (high - low), 1)

    def label(self, value: float) -> str:
        return f"{100 * value:.3g}%" if self._is_share else f"{value:.4g}"


def _round_step(least: float) -> float:
    """The smallest 1, 2 or 5 times a power of ten that is large enough.

    >>> _round_step(43), _round_step(0.2)
    (50.0, 0.2)
    """
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-6))


def _draw(line: Line, epochs: Epochs, axis: _Axis) -> DrawnLine:
    def path(points: Iterable[tuple[float, float]]) -> str:
        return " ".join(f"{epochs.x(epoch)},{axis.y(value)}" for epoch, value in points)

    points = list(line.points.items())
    thinned = points[::-1][:: math.ceil(len(points) / _MOST_POINTS)][::-1]  # Keeps the last.
    lower = [(epoch, low) for epoch, (low, _) in line.band.items()]
    upper = [(epoch, high) for epoch, (_, high) in line.band.items()]
    dots = [
        (epochs.x(epoch), axis.y(value), f"{axis.label(value)} after {epoch:.4g} epochs")
        for epoch, value in (points if len(points) <= _MOST_DOTS else [])
    ]
    return DrawnLine(line.label, line.colour, path(thinned), path(lower + upper[::-1]), dots)
