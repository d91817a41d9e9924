"""A run's last validation as a record of results, to choose settings by. It has no test figure."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import EXPORT, METRICS
from sdf_at._core.threat import describe_union, threat_models
from sdf_at.evaluation import (
    CURVATURE_LABELS,
    RESULTS_FORMAT,
    UNION,
    Accuracy,
    DataRecord,
    Environment,
    Kind,
    Metric,
    ModelRecord,
    Radius,
    Results,
    wilson_interval,
)
from sdf_at.report.run_files import PHASE, read_curves, validation_radius

CONFIRMED = "Confirmed"
_CHOOSE_THE_IMAGES = ("validation", "own_validation", "test", "image_size", "init_args")


def validation_results(folder: Path, config: Mapping[str, Any], failures: list[str]) -> Results:
    """Only the last epoch counts, as its weights are those that the run ends with."""
    log = read_curves(folder / METRICS)
    last = max(log.get(PHASE, ()), default=0)
    logged = {
        key.removeprefix("val/"): curve[last]
        for key, curve in log.items()
        if key.startswith("val/") and last in curve
    }
    if "accuracy" not in logged:
        raise InputError(
            f"{folder} did not validate its last epoch. Finish it with --resume, or measure it "
            "with sdf-at evaluate --data.split validation."
        )
    if not (folder / EXPORT).exists():
        failures = [*failures, f"It has not ended, and these figures are of epoch {last:g}."]

    first, data = validation_radius(config), config["data"]
    threats = [Radius(one.norm, one.radius) for one in threat_models(config["threat"])]
    radii = [first, *(one for one in threats[1:] if one.norm != first.norm)]
    budget = config["callbacks"]["minimum_norm"]["budget"]
    attack = f"sdf-{budget}" if budget else "sdf"
    source = str(data.get("class_path") or data.get("root") or data["dataset"])
    images = [
        source,
        *map(data.get, _CHOOSE_THE_IMAGES),
        config["trainer"].get("limit_val_batches"),
    ]
    count = round(logged.get("samples", 0))
    correct = round(logged["accuracy"] * count)
    interval = wilson_interval(correct, count) if count else (math.nan, math.nan)
    return Results(
        format=RESULTS_FORMAT,
        job="",
        model=ModelRecord(folder.resolve().name, str(folder), "", 0, None, None, None),
        data=DataRecord(source, "validation", ""),
        settings={"images": images},
        environment=Environment("", "", 0, {}),
        warnings=[],
        clean=Accuracy(logged["accuracy"], interval, correct, count),
        robust_accuracy=[],
        minimum_norm=[],
        curvature={},
        threat_models=radii,
        other_metrics=list(_metrics(logged, radii, attack)),
        failures=failures,
    )


def _metrics(logged: Mapping[str, float], radii: list[Radius], sdf: str) -> Iterator[Metric]:
    groups: list[tuple[str, str, float | None]] = [(r.norm, r.norm, r.epsilon) for r in radii]
    for group, name, epsilon in [(UNION, describe_union(radii), None), *groups]:
        count = round(logged.get(f"{group}/samples", 0)) or None
        if (key := f"{group}/robust_accuracy") in logged:
            kind, attack = Kind.ROBUST_ACCURACY, f"{sdf}+pgd"
            yield Metric(key, "", logged[key], True, kind, name, epsilon, attack, count)
        if (key := f"{group}/confirmed_accuracy") in logged:
            where = name if epsilon is None else Radius(name, epsilon)
            yield Metric(key, f"{CONFIRMED}, {where}", logged[key], True, samples=count)
        if (key := f"{group}/median_distance") in logged:
            yield Metric.median_distance(logged[key], group, sdf, count)
    for name, label in CURVATURE_LABELS.items():
        if (key := f"curvature/{name}") in logged:
            yield Metric(key, label, logged[key])
