"""Read a training run's folder for `compare`."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Kind, Metric
from sdf_at.migrations import migrate_config
from sdf_at.report.compared import Cell, Compared, row_of
from sdf_at.report.migration import upgraded_metrics
from sdf_at.report.recipe import validation_radius
from sdf_at.report.scores import SCORES, SCORES_FORMAT, Scores, read_scores
from sdf_at.report.training_log import Curve, read_curves, read_metrics

_CONFIG, METRICS = "config.yaml", "metrics.csv"
# Settings in which the seeds of one experiment may differ.
_INCIDENTAL = ("seed", "output", "wandb", "workers", "logger", "enable_progress_bar")


def read_run(folder: Path) -> Compared:
    config = read_config(folder)
    with _naming_changes(folder):
        scores = read_scores(folder) if (folder / SCORES).is_file() else None
        validation = config["callbacks"]["minimum_norm"] | asdict(validation_radius(config))
        metrics, warnings = _closing_metrics(folder, scores, validation)
        final = scores.columns[-1] if scores else None
        alarms = final.alarms if final else []
        cells = {row_of(one): _cell(one, bool(alarms)) for one in metrics if row_of(one)}
        threat, settings = (
            (scores and scores.threat) or validation_radius(config),
            settings_of(config),
        )
        data = config["data"]
        source = str(data.get("class_path") or data.get("root") or data["dataset"])
        limit = config["trainer"].get("limit_test_batches")
        chosen_by = [
            data.get("init_args"),
            data.get("image_size"),
            limit and data.get("batch_size"),
        ]
        fingerprint = scores.images if scores else ""
    return Compared(
        path=folder,
        name=folder.resolve().name,
        is_run=True,
        experiment=experiment_of(config),
        seed=str(config.get("seed")),
        data=source if limit is None else f"{source}, limit_test_batches {limit}",
        images=digest_of([fingerprint or str(Path(source)), limit, chosen_by]),
        cells=cells,
        warnings=warnings + alarms,
        settings=settings,
        run=folder,
        threats=[threat],
        curves=final.curves if final else {},
        images_by_name=digest_of([str(Path(source)), limit, chosen_by]) if fingerprint else None,
    )


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((folder / _CONFIG).read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{folder} is no readable run: it lacks a sound {_CONFIG}.") from error
    if not isinstance(config, dict):
        raise InputError(f"{folder} is no readable run: its {_CONFIG} holds no settings.")
    with _naming_changes(folder):
        return migrate_config(config)


def experiment_of(config: Mapping[str, Any]) -> str:
    def essential(section: Mapping[str, Any]) -> dict[str, Any]:
        return {str(key): value for key, value in section.items() if key not in _INCIDENTAL}

    sections = essential(config).items()
    return digest_of(
        {key: essential(one) if isinstance(one, dict) else one for key, one in sections}
    )


def settings_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """By the keys of their flags. A class's arguments follow its own key."""
    flat = dict(_flattened(config))
    if flat.get("model.adversarial.epochs") == 0:  # It has an adversary, which it never meets.
        unused = ("model.adversary", "model.objective")
        flat = {key: value for key, value in flat.items() if not key.startswith(unused)}
        flat["model.adversary"] = "No adversary"
    return flat


def _flattened(section: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        own = path if key in ("class_path", "init_args") else (*path, str(key))
        if key == "format" or (key in _INCIDENTAL and len(path) < 2):
            continue
        yield from _flattened(value, own) if isinstance(value, dict) else [(".".join(own), value)]


class Training(NamedTuple):
    """`accuracies` are on validation images, by label. `validation` is how they were measured."""

    log: dict[str, Curve]
    accuracies: dict[str, Curve]
    images_a_step: int | None
    validation: object


def read_training(folder: Path) -> Training:
    config = read_config(folder)
    with _naming_changes(folder):
        log, radius = read_curves(folder / METRICS), validation_radius(config)
        keys = {f"Robust, {radius}": f"val/{radius.norm}/robust_accuracy", "Clean": "val/accuracy"}
        batch, quick = config["data"].get("batch_size"), config["callbacks"]["minimum_norm"]
        return Training(
            log,
            {label: log[key] for label, key in keys.items() if key in log},
            batch and batch * config["trainer"]["accumulate_grad_batches"],
            (quick["budget"], quick["samples"], config["data"].get("validation")),
        )


@contextmanager
def _naming_changes(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{folder} is no readable run: its {_CONFIG} or {METRICS} was changed ({error!r})."
        ) from error


def _closing_metrics(
    folder: Path, scores: Scores | None, validation: Mapping[str, Any]
) -> tuple[list[Metric], list[str]]:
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
    if scores:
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


def _cell(metric: Metric, has_alarms: bool) -> Cell:
    """An attack's metric says how many images it took. A run's other metrics stand bare."""
    if metric.attack and not math.isnan(metric.value):
        is_in_doubt = has_alarms and metric.kind is Kind.ROBUST_ACCURACY
        return Cell(metric, metric.samples, is_in_doubt=is_in_doubt)
    return Cell(replace(metric, samples=None, deviation=None))
