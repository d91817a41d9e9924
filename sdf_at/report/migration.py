"""The history of stored results, as pure steps on plain values.

A run had a scores.json before it had results, and before that only its log. Nothing else reads a
fact out of a label.
"""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from sdf_at._core.errors import check_format
from sdf_at._core.norms import NORMS
from sdf_at.evaluation import CURVATURE_LABELS, RESULTS_FORMAT, Kind, Metric, Results, status_of
from sdf_at.report.run_files import validation_radius

Plain = dict[str, Any]

_LAST_SCORES_FORMAT = 2
_SUITE_KEY = re.compile(r"(?P<suite>.+)/(?P<norm>[^_/]+)_(?P<radius>\d.*)")  # apgd/linf_8_255
_QUICK = re.compile(r"sdf(-\d+)?(\+pgd)?")
_REDUCED = " (reduced)"


def migrate_results(stored: Plain, samples: Sequence[Mapping[str, str]]) -> Plain:
    """Results 1 to 2. `samples` are the rows of the samples.csv beside them."""
    if stored["format"] != 1:
        check_format("results file", stored["format"], RESULTS_FORMAT)
    plain: Plain = {**copy.deepcopy(stored), "format": RESULTS_FORMAT}
    if plain["clean"]["samples"] < plain["settings"].get("samples", 0):  # The split ran out.
        plain["data"]["available"] = plain["clean"]["samples"]
    for row in plain["robust_accuracy"]:
        _name_the_suite(row)
    if not plain["clean"].get("outcomes"):
        with suppress(KeyError, TypeError):  # The user may have edited that table.
            _add_outcomes(plain, samples)
    results = TypeAdapter(Results).validate_python(plain)
    for row, typed in zip(plain["robust_accuracy"], results.robust_accuracy, strict=True):
        row["status"] = status_of(typed, results)
    return plain


def _name_the_suite(row: Plain) -> None:
    name = row.get("suite_name") or row["suite"].removesuffix(_REDUCED)
    row.update(suite_name=name, reduced=_REDUCED in row["suite"])
    row.update(quick=bool(_QUICK.fullmatch(name)))


def _add_outcomes(plain: Plain, samples: Sequence[Mapping[str, str]]) -> None:
    def add(accuracy: Plain, digits: str) -> None:
        if (digits.count("1"), len(digits)) == (accuracy["correct"], accuracy["samples"]):
            accuracy["outcomes"] = digits

    add(plain["clean"], "".join(str(int(one["label"] == one["predicted"])) for one in samples))
    for row in plain["robust_accuracy"]:
        key = f"{row['norm']}/{row['suite']}/{row['epsilon']:.6g}/robust"
        for accuracy in (row, row["worst_case"]):
            add(accuracy, "".join(one[key] for one in samples))


def scores_of_log(figures: Mapping[str, float]) -> Plain:
    """A log's last test figures to scores 1."""
    column = [{"key": key, "label": "", "value": value} for key, value in figures.items()]
    return {"format": 1, "job": "", "columns": [{"figures": column}]}


def results_of_scores(scores: Plain, config: Plain, folder: Path) -> Plain | None:
    """Scores 1 or 2 to results, if they have an accuracy. With no checklist, all are estimates.

    Each column is of one set of weights, and the last of the final ones.
    """
    if scores["format"] != 1:
        check_format("results file", scores["format"], _LAST_SCORES_FORMAT)
    *earlier, final = (_results_of(one, scores, config, folder) for one in scores["columns"])
    if math.isnan(final["clean"]["accuracy"]):
        return None
    return final | {"failures": scores.get("failures", []), "before": next(iter(earlier), None)}


def _results_of(column: Plain, scores: Plain, config: Plain, folder: Path) -> Plain:
    metrics = TypeAdapter(list[Metric]).validate_python(column["figures"])
    if scores["format"] == 1:
        values = {metric.key: metric.value for metric in metrics}
        metrics = [_with_kind(metric, values, config) for metric in metrics]
    clean, robust, distances, others = _accuracy(Metric.clean_accuracy(math.nan, 0)), [], [], []
    for metric in metrics:
        if metric.kind is Kind.CLEAN_ACCURACY:
            clean = _accuracy(metric)
        elif metric.kind is Kind.ROBUST_ACCURACY and not metric.is_union:
            robust.append(_robust_accuracy(metric))
        elif metric.kind is Kind.MEDIAN_DISTANCE:
            distances.append(_distances(metric, column.get("curves", {}).get(metric.norm, [])))
        else:
            others.append(asdict(metric))
    data, limit = config["data"], config["trainer"].get("limit_test_batches")
    source = str(data.get("class_path") or data.get("root") or data["dataset"])
    limited = "" if limit is None else f", limit_test_batches {limit}"
    chosen_by = [data.get("init_args"), data.get("image_size"), limit and data.get("batch_size")]
    model = {"name": folder.name, "source": str(folder), "sha256": "", "parameters": 0}
    alarm = {"name": "attacks", "claim": "The attacks raise no alarm", "passed": False}
    alarms, radius = column.get("alarms", []), validation_radius(config)
    return {
        "format": RESULTS_FORMAT,
        "job": scores["job"],
        "model": model | dict.fromkeys(["architecture", "mean", "std"]),
        "data": {"source": source + limited, "split": scores.get("split", "test"), "sha256": ""},
        "settings": {"images": [scores.get("images") or str(Path(source)), limit, chosen_by]},
        "environment": {"precision": "", "device": "", "processes": 0, "versions": {}},
        "warnings": scores.get("notes", [])[len(scores.get("failures", [])) :] + alarms,
        "clean": clean,
        "robust_accuracy": robust,
        "minimum_norm": distances,
        "curvature": {},
        "threat_models": [scores.get("threat") or {"norm": radius.norm, "epsilon": radius.epsilon}],
        "other_metrics": others,
        "checks": [alarm] if alarms else [],
    }


def _accuracy(metric: Metric) -> Plain:
    count = metric.samples or 0
    return {
        "accuracy": metric.value,
        "interval": metric.interval or (None, None),
        "correct": round(metric.value * count) if metric.interval else 0,
        "samples": count,
        "outcomes": metric.outcomes,
    }


def _robust_accuracy(metric: Metric) -> Plain:
    row = _accuracy(metric) | {"worst_case": _accuracy(metric)}
    row.update(suite=metric.attack or "", norm=metric.norm, epsilon=metric.epsilon)
    _name_the_suite(row)
    return row


def _distances(metric: Metric, curve: list[Any]) -> Plain:
    row: Plain = dict.fromkeys(["fooling_rate", "mean", "forwards", "backwards"])
    row.update(already_wrong=0, failures=0, median_interval=(None, None), seconds=math.nan)
    row.update(attack=metric.attack or "", norm=metric.norm, samples=metric.samples or 0)
    return row | {"median": metric.value, "curve": curve}


def _with_kind(metric: Metric, values: Mapping[str, float], config: Plain) -> Metric:
    """Scores 1 to 2: only its key said what a figure was. `values` are its column's, by key."""

    def count(key: str) -> int | None:
        return round(values[key]) if key in values else None

    key, value = metric.key, metric.value
    section, _, name = key.rpartition("/")
    if key == "accuracy":
        return Metric.clean_accuracy(value, None)
    if section in NORMS:
        budget, samples = config["callbacks"]["minimum_norm"]["budget"], count(f"{section}/samples")
        attack = f"sdf-{budget}" if budget else "sdf"
        if name == "median_distance":
            return Metric.median_distance(value, section, attack, samples)
        if name not in ("robust_accuracy", "sdf_accuracy"):
            return replace(metric, kind=Kind.DETAIL)
        if name == "robust_accuracy" and f"{section}/sdf_accuracy" in values:
            attack += "+pgd"
        epsilon = validation_radius(config).epsilon
        return Metric.robust_accuracy(key, value, section, epsilon, attack, samples)
    if found := _SUITE_KEY.fullmatch(key):
        norm, epsilon = found["norm"], float(Fraction(found["radius"].replace("_", "/")))
        suite, samples = section.replace("_reduced", _REDUCED), count(f"{section}/{norm}_samples")
        return Metric.robust_accuracy(key, value, norm, epsilon, suite, samples)
    if section == "curvature" and name in CURVATURE_LABELS:
        return replace(metric, label=CURVATURE_LABELS[name])
    return metric
