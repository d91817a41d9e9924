"""The charts on an evaluation's page."""

import math

import numpy as np

from sdf_at.evaluation import BEST, Results
from sdf_at.report.charts import LEVELS, Chart, Series
from sdf_at.report.formatting import format_number, is_in_levels


def accuracy_charts(results: Results) -> list[Chart]:
    norms = [row.norm for row in results.robust_accuracy]
    best = {row.norm: row for row in results.minimum_norm}  # The last attack in each.
    charts = []
    for norm in dict.fromkeys([*norms, *best]):
        series = []
        if norm in best:
            series.append(Series(f"from distances ({best[norm].attack})", best[norm].curve))
        in_norm = [row for row in results.robust_accuracy if row.norm == norm]
        for suite in dict.fromkeys(row.suite for row in in_norm):
            rows = [row for row in in_norm if row.suite == suite]
            points = [(row.epsilon, row.accuracy) for row in rows]
            series.append(Series(f"suite {suite}", points, "points", [r.interval for r in rows]))
        unit = LEVELS if is_in_levels(norm, results) else ""
        axes = f"ε ({norm}){unit}", "Accuracy (%)"
        charts.append(Chart(f"In {norm}", *axes, series, in_view=[(0, 0), (0, 1)]))
    return charts


def geometry_charts(results: Results) -> list[Chart]:
    gammas, cosines = [], []
    for row in results.minimum_norm:
        if (geometry := row.geometry) and row.attack != BEST and not math.isnan(row.mean):
            gammas.append(Series(row.attack, geometry.gamma_curve))
            counts = geometry.cosine_histogram
            middles = (2 * np.arange(len(counts)) + 1) / len(counts) - 1
            label = f"{row.attack} (mean {format_number(geometry.mean_cosine)})"
            cosines.append(Series(label, np.column_stack([middles, counts]), "steps"))
    return [
        Chart("Fooling rate of γr, in l2", "γ", "Fooled (%)", gammas),
        Chart("Cosine between r and the normal, in l2", "Cosine", "Images", cosines),
    ]
