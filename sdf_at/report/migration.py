"""Recover typed fields for files that were stored with only keys and labels.

Nothing else reads a fact out of a key or a label.
"""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from sdf_at._core.norms import NORMS
from sdf_at.evaluation import CURVATURE_LABELS, Accuracy, Kind, Metric, Results

_SUITE_KEY = re.compile(r"(?P<suite>.+)/(?P<norm>[^_/]+)_(?P<radius>\d.*)")  # apgd/linf_8_255
_REDUCED = " (reduced)"

Row = TypeVar("Row", bound=Accuracy)


def upgraded_results(results: Results) -> Results:
    rows = [
        replace(row, suite_name=row.suite.removesuffix(_REDUCED), reduced=_REDUCED in row.suite)
        if not row.suite_name
        else row
        for row in results.robust_accuracy
    ]
    return replace(results, robust_accuracy=rows)


def with_outcomes(results: Results, samples: Path) -> Results:
    """Results that hold no outcomes of single images get them from their samples.csv."""

    def filled(accuracy: Row, digits: str) -> Row:
        fits = (digits.count("1"), len(digits)) == (accuracy.correct, accuracy.samples)
        return replace(accuracy, outcomes=digits) if fits else accuracy

    if results.clean.outcomes is None:
        with suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
            with samples.open(encoding="utf-8-sig", newline="") as file:
                images = list(csv.DictReader(file))
            clean = "".join(str(int(one["label"] == one["predicted"])) for one in images)
            rows = []
            for row in results.robust_accuracy:
                key = f"{row.norm}/{row.suite}/{row.epsilon:.6g}/robust"
                robust = "".join(one[key] for one in images)
                rows.append(replace(filled(row, robust), worst_case=filled(row.worst_case, robust)))
            return replace(results, clean=filled(results.clean, clean), robust_accuracy=rows)
    return results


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
