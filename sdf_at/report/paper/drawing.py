"""Draw experiments so that shape and dashes tell them apart as well as colour does."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sdf_at._core.text import printable
from sdf_at.report.charts import COLOURS
from sdf_at.report.paper.curves import Band, Points

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MARKERS, _DASHES = "os^DvPX*", ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MOST_MARKERS, _LEGEND_WIDTH, _LEGEND_LINE_INCHES = 8, 44, 0.16


@dataclass(frozen=True)
class Drawing:
    """`names` are those of all experiments, so that each looks the same in every chart."""

    names: Sequence[str]
    cautions: Sequence[str]

    def lines(self, bands: Mapping[str, Band], radii: Sequence[float], axes: "Axes") -> None:
        """With `radii`, which are marked, x is a radius."""
        handles = []
        for name, band in bands.items():
            style, every = self._style(name), math.ceil(len(band.x) / _MOST_MARKERS)
            axes.fill_between(
                band.x, 100 * band.lowest, 100 * band.highest, color=style["c"], alpha=0.2, lw=0
            )
            first = self.names.index(name) * every // len(self.names)  # So that none hides another.
            handles += axes.plot(band.x, 100 * band.mean, markevery=(first, every), **style)
        for radius in radii:
            axes.axvline(radius, color="#555", linewidth=0.6, zorder=1)
        axes.set_xlim(left=0)
        self._finish(axes, handles, list(bands))

    def points(self, seeds: Mapping[str, Points], axes: "Axes") -> None:
        handles = []
        for name, points in seeds.items():
            style = self._style(name)
            del style["ls"], style["ms"]
            axes.plot(*(100 * points.T), ls="", ms=4, mfc="none", mew=0.7, **style)
            handles += axes.plot(*(100 * points.mean(0)), ls="", ms=7, alpha=0.85, **style)
        axes.update_datalim([100 * points.mean(0) + shift for shift in (-0.5, 0.5)])
        axes.margins(0.12)
        axes.set_xlim(max(axes.get_xlim()[0], -2), min(axes.get_xlim()[1], 102))
        self._finish(axes, handles, list(seeds))

    def _style(self, name: str) -> dict[str, Any]:
        place = self.names.index(name)
        colour, marker, dashes = (one[place % len(one)] for one in (COLOURS, _MARKERS, _DASHES))
        return {"c": colour, "marker": marker, "ls": dashes, "ms": 4, "lw": 1.3}

    def _finish(self, axes: "Axes", handles: Sequence["Artist"], names: list[str]) -> None:
        axes.set_ylim(max(axes.get_ylim()[0], -2), min(axes.get_ylim()[1], 102))
        axes.ticklabel_format(useOffset=False, style="plain")
        labels = [textwrap.fill(printable(name), _LEGEND_WIDTH) for name in names]
        columns = max(1, min(len(labels), (_LEGEND_WIDTH + 8) // (max(map(len, labels)) + 8)))
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
        figure: Any = axes.figure
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, handlelength=2.8)
        if self.cautions:
            text = textwrap.fill(f"Warning: {'. '.join(self.cautions)}.", _LEGEND_WIDTH)
            axes.set_title(text, fontsize=7, fontstyle="italic")
            lines += text.count("\n") + 1
        figure.set_figheight(figure.get_figheight() + _LEGEND_LINE_INCHES * lines)
