"""Recover typed fields for files that were stored with only keys and labels.

Nothing else reads a fact out of a key or a label.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from sdf_at._core.norms import NORMS
from sdf_at.evaluation import CURVATURE_LABELS, Kind, Metric, Results

_SUITE_KEY = re.compile(r"(?P<suite>.+)/(?P<norm>[^_/]+)_(?P<radius>\d.*)")  # apgd/linf_8_255
_REDUCED = " (reduced)"


def upgraded_results(results: Results) -> Results:
    rows = [
        replace(row, suite_name=row.suite.removesuffix(_REDUCED), reduced=_REDUCED in row.suite)
        if not row.suite_name
        else row
        for row in results.robust_accuracy
    ]
    return replace(results, robust_accuracy=rows)


def upgraded_metrics(metrics: Sequence[Metric], validation: Mapping[str, Any]) -> list[Metric]:
    """From a scores.json of format 1, or a log. `validation` is `callbacks.minimum_norm`."""
    values = {metric.key: metric.value for metric in metrics}
    attack = f"sdf-{validation['budget']}" if validation["budget"] else "sdf"

    def count(key: str) -> int | None:
        return round(values[key]) if key in values else None

    def upgraded(metric: Metric) -> Metric:
        key, value, (section, _, name) = metric.key, metric.value, metric.key.rpartition("/")
        if key == "accuracy":
            return Metric.clean_accuracy(value, None)
        if section in NORMS:
            samples = count(f"{section}/samples")
            if name == "median_distance":
                return Metric.median_distance(value, section, attack, samples)
            if name not in ("robust_accuracy", "sdf_accuracy"):
                return replace(metric, kind=Kind.DETAIL)
            epsilon = validation["epsilon"]
            epsilon = NORMS[section].usual_radius if epsilon is None else float(Fraction(epsilon))
            has_both = name == "robust_accuracy" and f"{section}/sdf_accuracy" in values
            return Metric.robust_accuracy(
                key, value, section, epsilon, attack + "+pgd" * has_both, samples
            )
        if found := _SUITE_KEY.fullmatch(key):
            norm, epsilon = found["norm"], float(Fraction(found["radius"].replace("_", "/")))
            suite, samples = (
                section.replace("_reduced", _REDUCED),
                count(f"{section}/{norm}_samples"),
            )
            return Metric.robust_accuracy(key, value, norm, epsilon, suite, samples)
        is_curvature = section == "curvature" and name in CURVATURE_LABELS
        return replace(metric, label=CURVATURE_LABELS[name]) if is_curvature else metric

    return list(map(upgraded, metrics))
