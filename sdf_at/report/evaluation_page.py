"""An evaluation's report.html."""

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from sdf_at.evaluation import (
    BEST,
    USUAL_EPSILON,
    Accuracy,
    Distances,
    GalleryItem,
    Results,
    RobustAccuracy,
)
from sdf_at.report.formatting import format_interval, format_number, format_share
from sdf_at.report.html import data_url, plot, write_page
from sdf_at.report.pictures import triple
from sdf_at.report.tables import (
    accuracy_table,
    curvature_table,
    distance_table,
    format_median,
    radius_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = TypeVar("Row", RobustAccuracy, Distances)


def write_evaluation_page(path: Path, results: Results, gallery: Sequence[GalleryItem]) -> None:
    rows: list[RobustAccuracy | Distances] = [*results.robust_accuracy, *results.minimum_norm]
    norms = list(dict.fromkeys(row.norm for row in rows))
    curves = [
        plot(f"In {norm}", f"ε ({norm})", "Accuracy (%)", partial(_draw_accuracy, results, norm))
        for norm in norms
    ]
    write_page(
        path,
        "evaluation.html",
        results=results,
        verdict=_verdict(results, norms),
        curves=curves,
        accuracy=accuracy_table(results),
        distances=distance_table(results),
        geometry=_geometry(results),
        curvature=curvature_table(results),
        gallery=[_gallery_entry(item) for item in gallery],
    )


def _verdict(results: Results, norms: list[str]) -> list[tuple[str, str, str]]:
    """Label, figure and small print. Each figure is the lowest that the attacks have proved."""

    def card(label: str, row: Accuracy, method: str) -> tuple[str, str, str]:
        note = f"{method}{row.samples} images, 95% interval {format_interval(row.interval)}"
        return label, format_share(row.accuracy), note

    cards = [card("Clean accuracy", results.clean, "")]
    for norm in norms:
        if rows := _of_norm(results.robust_accuracy, norm):
            row = min(rows, key=lambda r: (abs(r.epsilon - USUAL_EPSILON[norm]), r.accuracy))
            label, method = f"Robust at {radius_of(row)}", f"Suite {row.suite}"
            if row.worst_case.accuracy < row.accuracy:
                method += " and this page's other attacks"
            cards.append(card(label, row.worst_case, f"{method}, "))
    if attacks := results.minimum_norm:
        best = _of_norm(attacks, attacks[0].norm)[-1]
        note = f"Attack {best.attack}, {results.clean.correct} correct images"
        cards.append((f"Median {best.norm} distance", format_median(best), note))
    return cards


def _of_norm(rows: Sequence[Row], norm: str) -> list[Row]:
    return [row for row in rows if row.norm == norm]


def _draw_accuracy(results: Results, norm: str, axes: "Axes") -> None:
    for row in _of_norm(results.minimum_norm, norm)[-1:]:
        epsilons, shares = np.array(row.curve).T
        axes.plot(epsilons, 100 * shares, color="#333", label=f"minimum norm ({row.attack})")
    verdicts = _of_norm(results.robust_accuracy, norm)
    for suite in dict.fromkeys(row.suite for row in verdicts):
        rows = [row for row in verdicts if row.suite == suite]
        shares = 100 * np.array([row.accuracy for row in rows])
        errors = np.abs(100 * np.array([row.interval for row in rows]).T - shares)
        epsilons = [row.epsilon for row in rows]
        axes.errorbar(epsilons, shares, errors, fmt="o", capsize=3, label=f"suite {suite}")
    axes.set_xlim(left=0)
    axes.set_ylim(0, 102)


def _geometry(results: Results) -> list[dict[str, str]]:
    attacks = [r for r in results.minimum_norm if r.attack != BEST and not math.isnan(r.mean)]
    shaped = {row.attack: row.geometry for row in attacks if row.geometry}

    def gammas(axes: "Axes") -> None:
        for attack, geometry in shaped.items():
            gamma, fooled = np.array(geometry.gamma_curve).T
            axes.plot(gamma, 100 * fooled, marker=".", label=attack)

    def cosines(axes: "Axes") -> None:
        for attack, geometry in shaped.items():
            counts = geometry.cosine_histogram
            label = f"{attack} (mean {format_number(geometry.mean_cosine)})"
            axes.stairs(counts, np.linspace(-1, 1, len(counts) + 1), label=label, linewidth=1.5)
        axes.set_xticks([-1, -0.5, 0, 0.5, 1])

    def costs(rows: list[Distances], axes: "Axes") -> None:
        for row in rows:
            axes.plot(row.forwards + row.backwards, row.mean, "o", label=row.attack)

    figures = []
    if shaped:
        figures.append(plot("Fooling rate of γr, in l2", "γ", "Fooled (%)", gammas))
        figures.append(plot("Cosine between r and the normal, in l2", "Cosine", "Images", cosines))
    for norm in dict.fromkeys(row.norm for row in attacks):
        draw = partial(costs, _of_norm(attacks, norm))
        labels = "Passes an image, forward and backward", f"Mean {norm} distance"
        figures.append(plot(f"Distance against passes, in {norm}", *labels, draw))
    return figures


def _gallery_entry(item: GalleryItem) -> dict[str, Any]:
    urls = []
    for picture in triple(item.image, item.example):
        content = io.BytesIO()
        picture.save(content, "png")
        urls.append(data_url(content.getvalue(), "png"))
    captions = [item.label, f"{item.norm} {item.distance:.3g}", item.prediction]
    return {"pictures": list(zip(urls, captions, strict=True))}
