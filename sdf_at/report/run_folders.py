"""Read a training run's folder for `compare`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Results
from sdf_at.migrations import migrate_config
from sdf_at.report.migration import SCORES, results_of_older_run
from sdf_at.report.recipe import validation_radius
from sdf_at.report.result_files import RESULTS, read_results
from sdf_at.report.training_log import Curve, read_curves, read_metrics

_CONFIG, METRICS = "config.yaml", "metrics.csv"
# Settings that cannot change the weights, so that the seeds of one experiment may differ in them.
_INCIDENTAL = (
    *("seed", "output", "wandb", "trust_card", "workers", "logger", "profiler", "detect_anomaly"),
    *("enable_progress_bar", "enable_model_summary", "enable_autolog_hparams", "model_registry"),
    *("log_every_n_steps", "limit_test_batches", "limit_predict_batches", "inference_mode"),
)
_MEASURING = ("callbacks", "measure")


def is_run(folder: Path) -> bool:
    """One that failed before its first step has only its config."""
    has_only_config = (folder / _CONFIG).is_file() and not (folder / RESULTS).exists()
    return has_only_config or any((folder / name).is_file() for name in (METRICS, SCORES))


def read_run(folder: Path, config: Mapping[str, Any]) -> Results | None:
    if (folder / RESULTS).exists():
        return read_results(folder)
    with _naming_changes(folder):
        logged, has_trained_since = _last_test_figures(folder)
        # A log with counts is from a run that writes results.json, and was stopped before that.
        if not (folder / SCORES).exists() and "samples" in logged:
            return None
        results = results_of_older_run(folder, config, logged)
    if results is None or not has_trained_since:
        return results
    stale = "The run went on training after these figures were measured."
    return replace(results, warnings=[stale, *results.warnings])


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((folder / _CONFIG).read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{folder} is no readable run: it lacks a sound {_CONFIG}.") from error
    if not isinstance(config, dict):
        raise InputError(f"{folder} is no readable run: its {_CONFIG} holds no settings.")
    with _naming_changes(folder):
        return migrate_config(config)


def experiment_of(config: Mapping[str, Any], weights: str | None) -> str:
    """Only what shapes these weights counts. Validation chooses those of best.ckpt."""
    kept = ("callbacks.minimum_norm",) if weights == "best.ckpt" else ()
    shaping = {
        key: value
        for key, value in _flattened(config)
        if key.startswith(kept) or not key.startswith(_MEASURING)
    }
    return digest_of(sorted(shaping.items()))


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


def _last_test_figures(folder: Path) -> tuple[dict[str, float], bool]:
    """From the log, and whether the run has trained since."""
    logged: dict[str, float] = {}
    trained_since = False
    for row in read_metrics(folder / METRICS):
        tested = {key: text for key, text in row.items() if text and key.startswith("test/")}
        if tested and trained_since:
            logged.clear()
        logged |= {key.removeprefix("test/"): float(text) for key, text in tested.items()}
        trained_since = not tested and (trained_since or bool(row.get("train/loss")))
    return logged, bool(logged) and trained_since
