"""The attack benchmark's tables, targets and plot."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.referee import Score
from sdf_at.report import Table

ITERATIVE = ("ddn", "fmn", "alma")

Scores = Mapping[str, Mapping[str, tuple[Any, Score]]]  # model -> key -> (row, score)

_GROUPS = {
    "l2": "l2",
    "long": "l2, long runs",
    "linf": "l-infinity",
    "targeted": "l2, targeted",
    "published": "l2, published SDF on more images",
}


def markdown(scores: Scores) -> str:
    parts = [_targets_table(scores).markdown()]
    for model, measured in scores.items():
        rows = [
            [f"{title} ({len(score.distances)})", row.label, *_cells(score, row.timed)]
            for group, title in _GROUPS.items()
            for row, score in measured.values()
            if row.group == group
        ]
        header = ["Task (cases)", "Attack", "Fooled", "Mean", "Median", "Passes", "Seconds"]
        parts += [f"### {model}\n", Table(model, header, rows, labels=2).markdown()]
    return "\n".join(parts)


def _cells(score: Score, timed: bool) -> list[str]:
    return [
        f"{np.isfinite(score.distances).mean():.1%}",
        f"{np.mean(score.distances):.4g}",
        f"{np.median(score.distances):.4g}",
        f"{score.forwards:.0f}/{score.backwards:.0f}",
        f"{score.seconds:.1f}" if timed else "",
    ]


def _targets_table(scores: Scores) -> Table:
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for model, measured in scores.items():
        for name, value, relation, goal in _targets(
            {key: pair[1] for key, pair in measured.items()}
        ):
            met = value <= goal if relation == "≤" else value >= goal
            text = f"{value:.3f}" if relation == "≤" else f"{value:.1f}"
            cells.setdefault((name, f"{relation} {goal:g}"), {})[model] = text + (
                "" if met else " MISSED"
            )
    rows = [[*key, *(values.get(model, "") for model in scores)] for key, values in cells.items()]
    return Table("Targets", ["Ours against the peers", "Target", *scores], rows, labels=2)


def _targets(scores: Mapping[str, Score]) -> Iterator[tuple[str, float, str, float]]:
    """A failure of ours makes a mean infinite, so each mean's target also asks for 100% fooled."""
    hundred = [f"{name}-100" for name in ITERATIVE]
    for label, own, peers, statistics, limit, speed in (
        ("Published / adv-lib SDF", "256-ours-sdf", ["256-sdf"], (np.mean, np.median), 1.01, 1),
        ("Budget 10 / adv-lib SDF", "ours-10", ["sdf"], (np.mean, np.median), 1, 3),
        ("Budget 20 / best at 100 steps", "ours-20", hundred, (np.mean, np.median), 1, 4.5),
        ("l-infinity, budget 20 / FMN", "linf-ours-20", ["linf-fmn"], (np.mean,), 1, None),
        ("Targeted, budget 30 / DDN", "targeted-ours-30", ["targeted-ddn"], (np.mean,), 1, None),
        ("Budget 30 / FMN", "ours-30", ["fmn-100"], (np.mean,), 1, None),
    ):
        if not {own, *peers} <= scores.keys():
            continue
        for statistic in statistics:
            # Where a peer fails it is given our distance, or its infinite mean would be no test.
            mine = np.array(scores[own].distances)
            theirs = (np.array(scores[peer].distances) for peer in peers)
            best = min(statistic(np.where(np.isfinite(d), d, mine)) for d in theirs)
            yield f"{label}: {statistic.__name__}", statistic(mine) / best, "≤", limit
        if speed:
            fastest = min(scores[peer].seconds for peer in peers)
            yield f"{label}: times faster", fastest / scores[own].seconds, "≥", speed
    everyone = ["foolbox-deepfool", "deepfool", "sdf", "fab-30", *hundred]
    everyone += [f"{name}-1000" for name in ITERATIVE]
    if {"ours-100", *everyone} <= scores.keys():
        mine = np.array(scores["ours-100"].distances)
        best = np.min([scores[peer].distances[: len(mine)] for peer in everyone], axis=0)
        yield "Budget 100 / each image's best peer: mean", mine.mean() / best.mean(), "≤", 1.005


def draw(scores: Scores, path: Path) -> None:
    """Medians, which a peer's failure leaves finite, on the images that every l2 row has."""
    from matplotlib.figure import Figure

    shown = {model: rows for model, rows in scores.items() if {"ours-100", "sdf"} <= rows.keys()}
    if not shown:
        return
    figure = Figure(figsize=(4.4 * len(shown), 4.4), layout="constrained")
    for axes, (model, rows) in zip(
        figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True
    ):
        count, lines = len(rows["ours-100"][1].distances), dict[str, list[tuple[float, float]]]()
        for row, score in rows.values():
            if row.group in ("l2", "long"):
                name = "SDF, budgeted" if "budget" in row.label else row.label.split(", 1")[0]
                point = score.forwards + score.backwards, float(np.median(score.distances[:count]))
                lines.setdefault(name, []).append(point)
        for name, points in lines.items():
            peer = name.startswith(("adv-lib", "Foolbox"))
            axes.plot(*zip(*sorted(points), strict=True), "o:" if peer else "s-", label=name)
        axes.set(title=model, xscale="log", xlabel="Passes an image", ylabel="Median l2 distance")
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2 * len(shown), frameon=False)
    figure.savefig(path, dpi=90)
