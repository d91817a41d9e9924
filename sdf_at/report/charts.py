"""Charts. matplotlib draws every one, for the pages and for files alike."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scale = Literal["percent", "linear", "log"]

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_LEGEND_COLUMNS, _LEGEND_LINE_HEIGHT = 2, 0.06
_MOST_DOTS = 30
_STYLE: Any = {
    "text.parse_math": False,  # A name with a dollar sign is text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 10,
    "svg.hashsalt": "sdf-at",
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}
_PAPER_STYLE: Any = {"font.size": 8}
_COLUMN_INCHES = 3.25


@dataclass(frozen=True)
class Chart:
    """One `for_paper` is as wide as a column, and its `draw` adds the legend."""

    title: str
    x_label: str
    y_label: str
    draw: Callable[["Axes"], object]
    note: str = ""
    for_paper: bool = False

    def render(self, file_format: str = "svg") -> bytes:
        """No pyplot, so it needs no screen and leaves no state."""
        import matplotlib
        from matplotlib.figure import Figure

        with matplotlib.rc_context(_STYLE | (_PAPER_STYLE if self.for_paper else {})):
            if self.for_paper:
                figure = Figure(figsize=(_COLUMN_INCHES, 2.3), layout="constrained")
                axes = figure.add_subplot()
            else:
                figure = Figure(figsize=(4.8, 3.2))
                axes = figure.add_axes((0.16, 0.15, 0.81, 0.81))  # Automatic layout draws thrice.
            self.draw(axes)
            axes.set(xlabel=self.x_label, ylabel=self.y_label)
            if entries := len(axes.get_legend_handles_labels()[0]):
                # Above the axes, where its markers cannot be taken for data.
                lines = math.ceil(entries / _LEGEND_COLUMNS)
                axes.set_position((0.16, 0.15, 0.81, 0.81 - _LEGEND_LINE_HEIGHT * lines))
                figure.legend(fontsize=9, loc="upper right", ncols=_LEGEND_COLUMNS, borderaxespad=0)
            content = io.BytesIO()
            undated = {"Date" if file_format == "svg" else "CreationDate": None, "Creator": None}
            figure.savefig(content, format=file_format, metadata=undated)
        return content.getvalue()


@dataclass(frozen=True)
class Line:
    """`band` holds an interval round each of the points."""

    label: str
    colour: str
    points: Mapping[float, float]
    band: Mapping[float, tuple[float, float]] = field(default_factory=dict)


class Epochs(NamedTuple):
    """The x axis that a run's charts share."""

    last: float
    adversarial_from: float | None
    best: float | None


@dataclass(frozen=True)
class OverEpochs:
    """Draws lines from zero, or over powers of ten where that is asked for and they span one."""

    lines: list[Line]
    epochs: Epochs
    scale: Scale

    def __call__(self, axes: "Axes") -> None:
        last, switch, best = self.epochs
        for line in self.lines:
            style = ".-" if len(line.points) <= _MOST_DOTS else "-"
            axes.plot(
                [*line.points], [*line.points.values()], style, c=line.colour, label=line.label
            )
            if line.band:
                low, high = zip(*line.band.values(), strict=True)
                axes.fill_between([*line.band], low, high, color=line.colour, alpha=0.18)
        if switch is not None:
            axes.axvspan(switch, last, color="#f2f5fa", zorder=0)
        if best is not None:
            axes.axvline(best, color="#566074", linestyle="--", linewidth=1)
        values = [value for line in self.lines for value in line.points.values()]
        if self.scale == "log" and 0 < 10 * min(values) < max(values):
            axes.set_yscale("log")
            axes.minorticks_off()
        else:
            axes.update_datalim([(0, 0)])
        shown = "{:.0%}" if self.scale == "percent" and max(values) > 0.1 else "{:.3g}"
        axes.yaxis.set_major_formatter(lambda value, _: shown.format(value))
        axes.locator_params("x", integer=True)
        axes.set_xlim(0, 1.02 * last)
