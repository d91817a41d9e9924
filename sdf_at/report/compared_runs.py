"""Read a training run's folder for `compare`."""

import math
import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import yaml

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import USUAL_EPSILON, format_radius, wilson_interval
from sdf_at.report.compared import Cell, Compared
from sdf_at.report.formatting import (
    CURVATURE_LABELS,
    format_interval,
    format_number,
    format_share,
)
from sdf_at.report.scores import SCORES, Figure, read_scores
from sdf_at.report.training_log import read_metrics

_CONFIG, METRICS = "config.yaml", "metrics.csv"
# Settings in which the seeds of one experiment may differ.
_INCIDENTAL = ("seed", "output", "wandb", "workers", "logger", "enable_progress_bar")
_RADIUS = re.compile(r"(l2|linf)_(\d.*)")  # As in the key `apgd/linf_8_255`.


def read_run(folder: Path) -> Compared:
    config = read_config(folder)
    try:
        figures, warnings = _closing_figures(folder)
        cells = _cells(figures, config["callbacks"]["minimum_norm"])
        data = config["data"]
        source = str(data.get("class_path") or data.get("root") or data["dataset"])
        limit = config["trainer"].get("limit_test_batches")
        chosen_by = [
            data.get("init_args"),
            data.get("image_size"),
            limit and data.get("batch_size"),
        ]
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
        images=digest_of([str(Path(source)), limit, chosen_by]),
        cells=cells,
        warnings=warnings,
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


def _closing_figures(folder: Path) -> tuple[list[Figure], list[str]]:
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
        return scores.columns[-1].figures, warnings + scores.notes
    if not logged:
        raise InputError(
            f"{folder} is a run with no figures on test images yet. Finish it with --resume, or "
            "measure it with sdf-at evaluate."
        )
    return [Figure(key, "", value) for key, value in logged.items()], warnings


def _cells(figures: list[Figure], minimum_norm: Mapping[str, Any]) -> dict[str, Cell]:
    """Labelled as an evaluation's are, so that the same measurement shares a row."""
    values, cells = {figure.key: figure.value for figure in figures}, {}
    attack = f"sdf-{minimum_norm['budget']}" if minimum_norm["budget"] else "sdf"
    for figure in figures:
        section, _, name = figure.key.rpartition("/")
        if figure.key == "accuracy":
            cells["Clean"] = _cell(figure.value, True)
        elif section in USUAL_EPSILON and name == "median_distance":
            count = values.get(f"{section}/samples")
            cells[f"Median {section} ({attack})"] = _cell(figure.value, False, count)
        elif section in USUAL_EPSILON and name == "robust_accuracy":
            epsilon = minimum_norm["epsilon"]
            epsilon = USUAL_EPSILON[section] if epsilon is None else float(Fraction(epsilon))
            label = f"Robust, {format_radius(section, epsilon)} ({attack})"
            cells[label] = _cell(figure.value, True, values.get(f"{section}/samples"))
        elif radius := _RADIUS.fullmatch(name):
            norm, suite = radius[1], section.replace("_reduced", " (reduced)")
            label = f"Robust, {norm} {radius[2].replace('_', '/')} ({suite})"
            cells[label] = _cell(figure.value, True, values.get(f"{section}/{norm}_samples"))
        elif section == "curvature" and name in CURVATURE_LABELS:
            cells[CURVATURE_LABELS[name]] = _cell(figure.value, False)
        elif figure.label and section not in USUAL_EPSILON:
            cells[figure.label] = _cell(figure.value, figure.is_share)
    return cells


def _cell(value: float, is_share: bool, images: float | None = None) -> Cell:
    count = round(images) if images and not math.isnan(value) else None
    text = format_share(value) if is_share else format_number(value)
    if is_share and count:
        text += f" ({format_interval(wilson_interval(round(value * count), count))})"
    return Cell(value, text, is_share, count)
