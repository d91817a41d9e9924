"""An evaluation's report.html."""

import io
import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from sdf_at.evaluation import (
    BEST,
    Distances,
    GalleryItem,
    Results,
    RobustAccuracy,
)
from sdf_at.report.by_class import ByClass
from sdf_at.report.charts import Chart
from sdf_at.report.formatting import format_number
from sdf_at.report.html import data_url, write_page
from sdf_at.report.pictures import triple
from sdf_at.report.status import advice, explanation, glossary, headlines
from sdf_at.report.tables import (
    DISTANCE_NOTE,
    EFFORT_NOTE,
    accuracy_table,
    checklist_table,
    curvature_table,
    distance_table,
    distance_text,
    effort_tables,
    other_table,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = TypeVar("Row", RobustAccuracy, Distances)


def write_evaluation_page(path: Path, results: Results, gallery: Sequence[GalleryItem]) -> None:
    rows: list[RobustAccuracy | Distances] = [*results.robust_accuracy, *results.minimum_norm]
    norms = list(dict.fromkeys(row.norm for row in rows))
    curves = [
        Chart(f"In {norm}", f"ε ({norm})", "Accuracy (%)", partial(_draw_accuracy, results, norm))
        for norm in norms
    ]
    write_page(
        path,
        "evaluation.html",
        results=results,
        headlines=headlines(results),
        before={},
        explanation=explanation(results),
        advice=advice(results),
        glossary=glossary(results),
        efforts=effort_tables(results),
        effort_note=EFFORT_NOTE,
        distance_note=DISTANCE_NOTE,
        curves=curves,
        accuracy=accuracy_table(results),
        checklist=checklist_table(results),
        by_class=ByClass(results),
        distances=distance_table(results),
        geometry=_geometry(results),
        curvature=curvature_table(results),
        others=other_table(results),
        gallery=[_gallery_entry(item, results) for item in gallery],
    )


def _of_norm(rows: Sequence[Row], norm: str) -> list[Row]:
    return [row for row in rows if row.norm == norm]


def _draw_accuracy(results: Results, norm: str, axes: "Axes") -> None:
    for row in _of_norm(results.minimum_norm, norm)[-1:]:
        epsilons, shares = np.array(row.curve).T
        axes.plot(epsilons, 100 * shares, color="#333", label=f"from distances ({row.attack})")
    verdicts = _of_norm(results.robust_accuracy, norm)
    for suite, marker in zip(dict.fromkeys(row.suite for row in verdicts), cycle("oxs^+")):
        rows = [row for row in verdicts if row.suite == suite]
        shares = 100 * np.array([row.accuracy for row in rows])
        errors = np.abs(100 * np.array([row.interval for row in rows]).T - shares)
        epsilons = [row.epsilon for row in rows]
        label = f"suite {suite}"
        axes.errorbar(epsilons, shares, errors, fmt=marker, mfc="none", capsize=3, label=label)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 102)


def _geometry(results: Results) -> list[Chart]:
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
        figures.append(Chart("Fooling rate of γr, in l2", "γ", "Fooled (%)", gammas))
        figures.append(Chart("Cosine between r and the normal, in l2", "Cosine", "Images", cosines))
    for norm in dict.fromkeys(row.norm for row in attacks):
        draw = partial(costs, _of_norm(attacks, norm))
        labels = "Passes an image, forward and backward", f"Mean {norm} distance"
        figures.append(Chart(f"Distance against passes, in {norm}", *labels, draw))
    return figures


def _gallery_entry(item: GalleryItem, results: Results) -> dict[str, Any]:
    urls = []
    for picture in triple(item.image, item.example):
        content = io.BytesIO()
        picture.save(content, "png")
        urls.append(data_url(content.getvalue(), "png"))
    distance = distance_text(item.distance, item.norm, results)
    captions = [item.label, f"{item.norm} {distance}", item.prediction]
    return {"pictures": list(zip(urls, captions, strict=True))}
