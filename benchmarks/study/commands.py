"""Run `sdf-at train` and `sdf-at evaluate`, unless their results are there already."""

import contextlib
import csv
import json
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from sdf_at import cli

Sample = dict[str, str]
DISTANCE_AND_CURVATURE = "--measure minimum_norm curvature --norms l2 --attacks sdf-20"
_MEASUREMENTS = ("minimum_norm", "autoattack_l2", "autoattack_linf", "curvature")


@dataclass(frozen=True)
class Evaluation:
    results: dict[str, Any]
    samples: list[Sample]


def _run(*arguments: object) -> None:
    with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the study's tables.
        if status := cli.main([str(argument) for argument in arguments]):
            sys.exit(status)


def train(settings: Mapping[str, Any], data: Path, folder: Path) -> Path:
    """Trains `cifar10-cpu` with these settings, measuring nothing, and returns the weights.

    An unfinished run starts again, as its clock would be wrong.
    """
    trainer = {"devices": 1, "limit_val_batches": 0, "limit_test_batches": 0}
    config = {
        "base": "cifar10-cpu",
        **settings,
        "data": {"root": str(data)},
        "callbacks": {measurement: {"samples": 0} for measurement in _MEASUREMENTS},
        "trainer": trainer | settings.get("trainer", {}),
        "wandb": {"mode": "disabled"},
    }
    run = folder / "run"
    weights = run / "model.safetensors"
    if not weights.exists():
        shutil.rmtree(run, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "arm.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
        _run("train", "--config", folder / "arm.yaml", "--output", run)
    return weights


def evaluate(model: str | Path, data: Path, flags: str, folder: Path) -> Evaluation:
    results, samples = folder / "results.json", folder / "samples.csv"
    if not (results.exists() and samples.exists()):
        _run("evaluate", model, "--data.root", data, "--output", folder, *flags.split())
    with samples.open(encoding="utf-8-sig", newline="") as file:
        return Evaluation(json.loads(results.read_bytes()), list(csv.DictReader(file)))
