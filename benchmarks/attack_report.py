"""The attack benchmark's tables and plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.referee import Score
from sdf_at.report import Table

Scores = Mapping[str, Mapping[str, tuple[Any, Score]]]  # model -> key -> (row, score)

_GROUPS = {"l2": "l2", "linf": "l-infinity", "targeted": "l2, targeted"}


def markdown(scores: Scores) -> str:
    parts = []
    for model, measured in scores.items():
        rows = [
            [f"{title} ({len(score.distances)})", row.label, *_cells(score)]
            for group, title in _GROUPS.items()
            for row, score in measured.values()
            if row.group == group
        ]
        header = ["Task (cases)", "Attack", "Fooled", "Mean", "Median", "Passes"]
        parts += [f"### {model}\n", Table(model, header, rows, labels=2).markdown()]
    return "\n".join(parts)


def _cells(score: Score) -> list[str]:
    return [
        f"{np.isfinite(score.distances).mean():.1%}",
        f"{np.mean(score.distances):.4g}",
        f"{np.median(score.distances):.4g}",
        f"{score.forwards:.0f}/{score.backwards:.0f}",
    ]


def draw(scores: Scores, path: Path) -> None:
    """Medians, which a peer's failure leaves finite, on the images that every l2 row has."""
    from matplotlib.figure import Figure

    shown = {model: rows for model, rows in scores.items() if {"ours-100", "sdf"} <= rows.keys()}
    if not shown:
        return
    figure = Figure(figsize=(1 + 4.4 * len(shown), 4.4), layout="constrained")
    for axes, (model, rows) in zip(
        figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True
    ):
        count, lines = len(rows["ours-100"][1].distances), dict[str, list[tuple[float, float]]]()
        for row, score in rows.values():
            if row.group == "l2":
                name = "SDF, budgeted" if "budget" in row.label else row.label.split(", 1")[0]
                point = score.forwards + score.backwards, float(np.median(score.distances[:count]))
                lines.setdefault(name, []).append(point)
        for name, points in lines.items():
            peer = name.startswith("adv-lib")
            axes.plot(*zip(*sorted(points), strict=True), "o:" if peer else "s-", label=name)
        axes.set(title=model, xscale="log", xlabel="Passes an image", ylabel="Median l2 distance")
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)
