"""Self-contained pages: templates that escape their text, and pictures as data URLs."""

import base64
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from sdf_at._core.files import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_COLUMNS, _LEGEND_LINE_HEIGHT = 2, 0.06
_STYLE: Any = {
    "text.parse_math": False,  # A name with a dollar sign is text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 10,
    "svg.hashsalt": "sdf-at",
}


def write_page(path: Path, template: str, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sdf_at.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    write_text(path, environment.get_template(template).render(**values))


def data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def plot(
    title: str, x_label: str, y_label: str, draw: Callable[["Axes"], object]
) -> dict[str, str]:
    """A titled figure for a page. No pyplot, so it needs no screen and leaves no state."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(4.8, 3.2))
        axes = figure.add_axes((0.16, 0.15, 0.81, 0.81))  # Automatic layout draws thrice.
        draw(axes)
        axes.set(xlabel=x_label, ylabel=y_label)
        if entries := len(axes.get_legend_handles_labels()[0]):
            # Above the axes, where its markers cannot be taken for data.
            lines = math.ceil(entries / _LEGEND_COLUMNS)
            axes.set_position((0.16, 0.15, 0.81, 0.81 - _LEGEND_LINE_HEIGHT * lines))
            figure.legend(fontsize=9, loc="upper right", ncols=_LEGEND_COLUMNS, borderaxespad=0)
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    return {"title": title, "url": data_url(content.getvalue(), "svg+xml")}
