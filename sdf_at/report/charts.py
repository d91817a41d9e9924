"""A chart, and how it is drawn: for pages and papers alike, and so that it reads in grey."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sdf_at._core.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PERCENT, LEVELS = " (%)", " × 255"
_SCALES = {PERCENT: 100, LEVELS: 255}
# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^DvPX*"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MOST_MARKERS = 8
_STYLE: Any = {
    "text.parse_math": False,  # A name with a dollar sign is text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "svg.hashsalt": "sdf-at",
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}
# In inches. The width is that of a paper's column. An automatic layout would draw all thrice.
_WIDTH, _AXES_HEIGHT, _LINE_HEIGHT, _BOTTOM, _TICKS_WIDTH = 3.25, 1.8, 0.17, 0.42, 0.48
_CHARACTERS_A_LINE = 44


@dataclass(frozen=True)
class Series:
    """`points` has rows of x and y, and `intervals` the least and the greatest y at each.

    A `cloud` is hollow points round their filled mean.
    """

    label: str
    points: Any
    kind: Literal["line", "steps", "points", "cloud"] = "line"
    intervals: Any = ()


@dataclass(frozen=True)
class Chart:
    """A series' place in the list sets its look.

    Values are fractions on an axis whose label has PERCENT, and pixel values where it has LEVELS.

    Attributes:
        in_view: Points that the axes include, such as the origin.
        marks: Where vertical lines stand.
        shade: A range of x.
        cautions: Written on the chart itself, so that they go wherever it is pasted.
        records: The rows of its CSV file, if it has one.
    """

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    note: str = ""
    in_view: Sequence[tuple[float, float]] = ()
    marks: Sequence[float] = ()
    shade: tuple[float, float] | None = None
    is_log: bool = False
    has_whole_x: bool = False
    cautions: Sequence[str] = ()
    records: Sequence[Mapping[str, Any]] = ()

    def __bool__(self) -> bool:
        return any(len(one.points) for one in self.series)

    def render(self, file_format: str = "svg") -> bytes:
        import matplotlib

        content = io.BytesIO()
        undated = {"Date" if file_format == "svg" else "CreationDate": None, "Creator": None}
        with matplotlib.rc_context(_STYLE):
            self.figure().savefig(content, format=file_format, metadata=undated)
        return content.getvalue()

    def figure(self) -> "Figure":
        """No pyplot, so it needs no screen and leaves no state."""
        from matplotlib.figure import Figure

        figure = Figure()
        axes = figure.add_subplot(xlabel=self.x_label, ylabel=self.y_label)
        scale = np.array([_scale(self.x_label), _scale(self.y_label)])
        handles, labels = [], []
        for place, series in enumerate(self.series):
            if len(series.points):
                handle = _draw(axes, series, scale, place, len(self.series))
                if series.label:
                    handles.append(handle)
                    labels.append(_wrapped(series.label))
        self._set_up(axes, scale)

        lines_above = 0
        if labels:  # Above the axes, where its markers cannot be taken for data.
            columns = max(1, (_CHARACTERS_A_LINE + 8) // (max(map(len, labels)) + 8))
            figure.legend(handles, labels, loc="upper center", ncols=columns, borderaxespad=0)
            lines_above = math.ceil(len("\n".join(labels).splitlines()) / columns)
        if self.cautions:
            warning = _wrapped(f"Warning: {'. '.join(self.cautions)}.")
            axes.set_title(warning, fontsize=7, fontstyle="italic", loc="right")
            lines_above += len(warning.splitlines())
        left = (_TICKS_WIDTH + 0.14 * len(self.y_label.splitlines())) / _WIDTH
        height = _BOTTOM + _AXES_HEIGHT + _LINE_HEIGHT * lines_above + 0.1
        figure.set_size_inches(_WIDTH, height)
        axes.set_position((left, _BOTTOM / height, 0.96 - left, _AXES_HEIGHT / height))
        return figure

    def _set_up(self, axes: "Axes", scale: Any) -> None:
        if self.in_view:
            axes.update_datalim(scale * self.in_view, updatey=not self.is_log)
        if self.shade:
            axes.axvspan(*self.shade, color="#f2f5fa", zorder=0)
        for x in self.marks:
            axes.axvline(scale[0] * x, color="#555", linewidth=0.6, zorder=1)
        if self.is_log:
            axes.set_yscale("log")
            axes.minorticks_off()
        axes.locator_params("x", integer=self.has_whole_x, nbins=5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:.4g}")


def _scale(label: str) -> int:
    return next((scale for unit, scale in _SCALES.items() if unit in label), 1)


def _draw(axes: "Axes", series: Series, scale: Any, place: int, places: int) -> "Artist":
    colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
    dashes = _DASHES[place % len(_DASHES)]
    x, y = (scale * series.points).T
    if len(series.intervals):
        low, high = scale[1] * np.transpose(series.intervals)
        if series.kind == "line":
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        else:
            axes.vlines(x, low, high, color=colour, linewidth=1)
    match series.kind:
        case "line":
            every = math.ceil(len(x) / _MOST_MARKERS)
            marked = place * every // places, every  # Staggered, so that none hides another.
            return axes.plot(x, y, c=colour, ls=dashes, marker=marker, markevery=marked)[0]
        case "steps":
            return axes.plot(x, y, c=colour, ls=dashes, drawstyle="steps-mid")[0]
        case "points":
            return axes.plot(x, y, marker, c=colour, mfc="none", ms=5)[0]
        case "cloud":
            axes.plot(x, y, marker, c=colour, mfc="none", mew=0.7)
            return axes.plot(x.mean(), y.mean(), marker, c=colour, ms=7, alpha=0.85)[0]


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _CHARACTERS_A_LINE)
