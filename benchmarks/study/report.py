"""The study's tables and plot."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from scipy import stats

from benchmarks.study import arms
from benchmarks.study.runs import SEEDS, STEPS_AN_EPOCH, Score, Study
from sdf_at._core.norms import format_radius
from sdf_at.report import Table


def with_interval(values: Sequence[float], form: str = ".1f") -> str:
    """The mean, and half the width of its 95% interval by Student's t.

    >>> with_interval([1, 2, 3])
    '2.0 ± 2.5'
    """
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{statistics.fmean(values):{form}} ± {half:{form.lstrip('+')}}"


def table(study: Study, norm: str) -> Table:
    """Every choice is made on validation images before any test image is scored."""
    chosen = {name: study.chosen_strength(name, norm) for name in arms.names(norm)}
    scores = {
        name: [study.score(name, norm, strength, seed, "test") for seed in SEEDS]
        for name, strength in chosen.items()
    }
    best = max(scores, key=lambda name: sum(score.merit for score in scores[name]))
    rows = [
        [
            name,
            f"{chosen[name]:g}",
            f"{study.steps(norm)[name] / STEPS_AN_EPOCH:.1f}",
            *_cells(own, norm),
            "" if name == best else _gap(own, scores[best]),
        ]
        for name, own in scores.items()
    ]
    unit = " × 255" if norm == "linf" else ""
    header = ["Adversary", "Strength", "Epochs", "Clean", "Robust", f"Mean distance{unit}"]
    return Table(format_radius(norm, arms.EPSILONS[norm]), [*header, "Behind the best"], rows)


def _cells(scores: list[Score], norm: str) -> list[str]:
    scale, form = (255, ".2f") if norm == "linf" else (1, ".3f")
    failures = sum(score.failures for score in scores)
    return [
        with_interval([score.clean for score in scores]),
        with_interval([score.robust for score in scores]),
        with_interval([scale * score.distance for score in scores], form)
        + (f" ({failures} failures)" if failures else ""),
    ]


def _gap(own: list[Score], best: list[Score]) -> str:
    """Seed by seed, as the runs of one seed share their start and their order of images."""
    return with_interval([one.merit - other.merit for other, one in zip(own, best, strict=True)])


def draw(study: Study, norms: Sequence[str], path: Path) -> None:
    figure = Figure(figsize=(4.8 * len(norms), 4.4), layout="constrained")
    for axes, norm in zip(figure.subplots(1, len(norms), squeeze=False)[0], norms, strict=True):
        for name in arms.names(norm):
            curve = [study.score(name, norm, s, SEEDS[0], "validation") for s in arms.STRENGTHS]
            axes.plot([s.clean for s in curve], [s.robust for s in curve], "o-", label=name)
        radius = format_radius(norm, arms.EPSILONS[norm])
        axes.set(xlabel="Clean accuracy (%)", ylabel=f"Robust accuracy at {radius} (%)")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)
