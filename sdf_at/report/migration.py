"""Bring older results up to date, and read the older records of runs as results.

A run had a scores.json, and before that only its log. Nothing else reads a fact out of a label.
"""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from sdf_at._core.norms import NORMS
from sdf_at.evaluation import (
    CURVATURE_LABELS,
    RESULTS_FORMAT,
    Accuracy,
    Check,
    DataRecord,
    Distances,
    Environment,
    Kind,
    Metric,
    ModelRecord,
    Radius,
    Results,
    RobustAccuracy,
    status_of,
)
from sdf_at.report.recipe import validation_radius
from sdf_at.report.record_files import read_record

SCORES, _LAST_SCORES_FORMAT = "scores.json", 2
_SUITE_KEY = re.compile(r"(?P<suite>.+)/(?P<norm>[^_/]+)_(?P<radius>\d.*)")  # apgd/linf_8_255
_QUICK = re.compile(r"sdf(-\d+)?(\+pgd)?")
_REDUCED = " (reduced)"

Row = TypeVar("Row", bound=Accuracy)


def upgraded_results(results: Results, samples: Path) -> Results:
    """From format 1. `samples` is the samples.csv beside them."""
    if results.format == RESULTS_FORMAT:
        return results
    count = results.clean.samples
    if count < results.settings.get("samples", 0):  # The split ran out.
        results = replace(results, data=replace(results.data, available=count))
    results = replace(results, robust_accuracy=list(map(_named, results.robust_accuracy)))
    results = _with_outcomes(results, samples)
    rows = [replace(row, status=status_of(row, results)) for row in results.robust_accuracy]
    return replace(results, format=RESULTS_FORMAT, robust_accuracy=rows)


def _named(row: RobustAccuracy) -> RobustAccuracy:
    name = row.suite_name or row.suite.removesuffix(_REDUCED)
    quick = bool(_QUICK.fullmatch(name))
    return replace(row, suite_name=name, reduced=_REDUCED in row.suite, quick=quick)


def _with_outcomes(results: Results, samples: Path) -> Results:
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


@dataclass(frozen=True)
class _Column:
    """One set of weights in a scores.json."""

    figures: list[Metric]
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    alarms: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _ScoresFile:
    """Its last column is of the final weights. `images` is the test split's fingerprint."""

    format: int
    job: str
    columns: list[_Column]
    notes: list[str] = field(default_factory=list)
    split: str = "test"
    threat: Radius | None = None
    failures: list[str] = field(default_factory=list)
    images: str = ""


def results_of_older_run(
    folder: Path, config: Mapping[str, Any], logged: Mapping[str, float]
) -> Results | None:
    """`logged` holds its log's last test figures. It had no checklist, so all are estimates."""
    if (folder / SCORES).is_file():
        what = "closing table of sdf-at train"
        file = read_record(folder / SCORES, _ScoresFile, _LAST_SCORES_FORMAT, what)
    else:
        file = _ScoresFile(1, "", [_Column([Metric(k, "", value) for k, value in logged.items()])])
    *earlier, final = (_results_of(column, file, folder, config) for column in file.columns)
    if math.isnan(final.clean.accuracy):
        return None
    return replace(final, failures=file.failures, before=earlier[0] if earlier else None)


def _results_of(
    column: _Column, file: _ScoresFile, folder: Path, config: Mapping[str, Any]
) -> Results:
    metrics, validated_at = column.figures, validation_radius(config)
    if file.format < _LAST_SCORES_FORMAT:
        metrics = _typed_metrics(metrics, config["callbacks"]["minimum_norm"] | vars(validated_at))
    clean, robust, distances, others = _accuracy(Metric.clean_accuracy(math.nan, 0)), [], [], []
    for metric in metrics:
        if metric.kind is Kind.CLEAN_ACCURACY:
            clean = _accuracy(metric)
        elif metric.kind is Kind.ROBUST_ACCURACY and not metric.is_union:
            robust.append(_robust_accuracy(metric))
        elif metric.kind is Kind.MEDIAN_DISTANCE:
            distances.append(_distances(metric, column.curves.get(metric.norm or "", [])))
        else:
            others.append(metric)
    data, limit = config["data"], config["trainer"].get("limit_test_batches")
    source = str(data.get("class_path") or data.get("root") or data["dataset"])
    limited = "" if limit is None else f", limit_test_batches {limit}"
    chosen_by = [data.get("init_args"), data.get("image_size"), limit and data.get("batch_size")]
    return Results(
        format=RESULTS_FORMAT,
        job=file.job,
        model=ModelRecord(folder.resolve().name, str(folder), "", 0, None, None, None),
        data=DataRecord(f"{source}{limited}", file.split, sha256=""),
        settings={"images": [file.images or str(Path(source)), limit, chosen_by]},
        environment=Environment("", "", 0, {}),
        warnings=[*file.notes[len(file.failures) :], *column.alarms],
        clean=clean,
        robust_accuracy=robust,
        minimum_norm=distances,
        curvature={},
        threat_models=[file.threat or validated_at],
        other_metrics=others,
        checks=[Check("attacks", "The attacks raise no alarm", False, a) for a in column.alarms],
    )


def _accuracy(metric: Metric) -> Accuracy:
    count, interval = metric.samples or 0, metric.interval or (math.nan, math.nan)
    correct = round(metric.value * count) if metric.interval else 0
    return Accuracy(metric.value, interval, correct, count, outcomes=metric.outcomes)


def _robust_accuracy(metric: Metric) -> RobustAccuracy:
    accuracy, at = _accuracy(metric), Radius(metric.norm or "", metric.epsilon or 0)
    suite = metric.attack or ""
    return _named(RobustAccuracy(**vars(accuracy), **vars(at), suite=suite, worst_case=accuracy))


def _distances(metric: Metric, curve: list[tuple[float, float]]) -> Distances:
    nan = math.nan
    return Distances(
        metric.attack or "", metric.norm or "", metric.samples or 0, already_wrong=0, failures=0,
        fooling_rate=nan, mean=nan, median=metric.value, median_interval=(nan, nan), forwards=nan,
        backwards=nan, seconds=nan, curve=curve,
    )  # fmt: skip


def _typed_metrics(metrics: Sequence[Metric], validation: Mapping[str, Any]) -> list[Metric]:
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
