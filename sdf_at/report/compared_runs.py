"""Read a training run's folder for `compare`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Metric
from sdf_at.report.compared import Cell, Compared, row_of
from sdf_at.report.migration import upgraded_metrics
from sdf_at.report.scores import SCORES, SCORES_FORMAT, read_scores
from sdf_at.report.training_log import read_metrics

_CONFIG, METRICS = "config.yaml", "metrics.csv"
# Settings in which the seeds of one experiment may differ.
_INCIDENTAL = ("seed", "output", "wandb", "workers", "logger", "enable_progress_bar")


def read_run(folder: Path) -> Compared:
    config = read_config(folder)
    try:
        metrics, warnings = _closing_metrics(folder, config["callbacks"]["minimum_norm"])
        cells = {row_of(metric): _cell(metric) for metric in metrics if row_of(metric)}
        data = config["data"]
        source = str(data.get("class_path") or data.get("root") or data["dataset"])
        limit = config["trainer"].get("limit_test_batches")
        chosen_by = [
            data.get("init_args"),
            data.get("image_size"),
            limit and data.get("batch_size"),
        ]
        fingerprint = read_scores(folder).images if (folder / SCORES).is_file() else ""
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{folder} is no readable run: its {_CONFIG} or {METRICS} was changed ({error!r})."
        ) from error
    return Compared(
        path=folder,
        name=folder.resolve().name,
        is_run=True,
        experiment=experiment_of(config),
        seed=str(config.get("seed")),
        data=source if limit is None else f"{source}, limit_test_batches {limit}",
        images=digest_of([fingerprint or str(Path(source)), limit, chosen_by]),
        cells=cells,
        warnings=warnings,
        images_by_name=digest_of([str(Path(source)), limit, chosen_by]) if fingerprint else None,
    )


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((folder / _CONFIG).read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{folder} is no readable run: it lacks a sound {_CONFIG}.") from error
    if not isinstance(config, dict):
        raise InputError(f"{folder} is no readable run: its {_CONFIG} holds no settings.")
    return config


def experiment_of(config: Mapping[str, Any]) -> str:
    def essential(section: Mapping[str, Any]) -> dict[str, Any]:
        return {str(key): value for key, value in section.items() if key not in _INCIDENTAL}

    sections = essential(config).items()
    return digest_of(
        {key: essential(one) if isinstance(one, dict) else one for key, one in sections}
    )


def _closing_metrics(folder: Path, validation: Mapping[str, Any]) -> tuple[list[Metric], list[str]]:
    """Those of the final weights, and warnings. A run without a scores.json has its log."""
    logged: dict[str, float] = {}
    trained_since = False
    for row in read_metrics(folder / METRICS):
        tested = {key: text for key, text in row.items() if text and key.startswith("test/")}
        if tested and trained_since:
            logged.clear()
        logged |= {key.removeprefix("test/"): float(text) for key, text in tested.items()}
        trained_since = not tested and (trained_since or bool(row.get("train/loss")))
    warnings = []
    if logged and trained_since:
        warnings.append("The run went on training after these figures were measured.")
    if (folder / SCORES).is_file():
        scores = read_scores(folder)
        metrics = scores.columns[-1].figures
        is_typed = scores.format == SCORES_FORMAT
        return metrics if is_typed else upgraded_metrics(
            metrics, validation
        ), warnings + scores.notes
    if not logged:
        raise InputError(
            f"{folder} is a run with no figures on test images yet. Finish it with --resume, or "
            "measure it with sdf-at evaluate."
        )
    return upgraded_metrics(
        [Metric(key, "", one) for key, one in logged.items()], validation
    ), warnings


def _cell(metric: Metric) -> Cell:
    """An attack's metric says how many images it took. A run's other metrics stand bare."""
    if metric.attack and not math.isnan(metric.value):
        return Cell(metric, metric.samples)
    return Cell(replace(metric, samples=None, deviation=None))
