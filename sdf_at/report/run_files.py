"""Read a run's config, and its log as curves over epochs."""

import csv
import io
import json
import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from sdf_at._core.file_names import CONFIG, PARENT
from sdf_at._core.norms import NORMS
from sdf_at._core.threat import threat_models
from sdf_at.evaluation import Radius
from sdf_at.migrations import migrate_config

Curve = dict[float, float]  # From the epochs done, to the value then.

PHASE = "train/adversarial_phase"
_OUR_KEYS = {PHASE, "train/loss", "train/accuracy", "train/step_loss", "train/learning_rate"}


def read_config(folder: Path) -> dict[str, Any]:
    return migrate_config(yaml.safe_load((folder / CONFIG).read_bytes()))


def validation_radius(config: Mapping[str, Any]) -> Radius:
    norm, epsilon = (config["callbacks"]["minimum_norm"][key] for key in ("norm", "epsilon"))
    radii = {threat.norm: threat.radius for threat in threat_models(config["threat"])}
    norm = norm or next(iter(radii))
    if epsilon is None:
        return Radius(norm, radii.get(norm, NORMS[norm].usual_radius))
    return Radius(norm, float(Fraction(epsilon)))


def read_metrics(path: Path) -> list[dict[str, str]]:
    """The log's whole rows. A kill can leave half of a last one."""
    return parse_metrics(path.read_text(encoding="utf-8") if path.exists() else "")


def parse_metrics(text: str) -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def read_curves(path: Path) -> dict[str, Curve]:
    """Each key's finite values in the finished epochs. Of repeated steps, the later stands."""
    rows = [row for row in read_metrics(path) if row.get("epoch") and row.get("step")]
    last_steps = {int(float(row["epoch"])): int(row["step"]) for row in rows if row.get(PHASE)}
    curves: dict[str, Curve] = defaultdict(dict)
    for row in rows:
        if (epoch := int(float(row["epoch"]))) not in last_steps:
            continue
        end = last_steps[epoch]
        steps = end - last_steps[epoch - 1] if epoch - 1 in last_steps else (end + 1) / (epoch + 1)
        done = epoch + 1 - min(max(end - int(row["step"]), 0) / max(steps, 1), 1)
        for key, text in row.items():
            if text and math.isfinite(value := _number(text)):
                curves[key][done] = value
    return {key: dict(sorted(curve.items())) for key, curve in curves.items()}


def method_curves(log: Mapping[str, Curve]) -> dict[str, Curve]:
    """What an adversary or an objective has logged of its own."""
    return {k: one for k, one in log.items() if k.startswith("train/") and k not in _OUR_KEYS}


class Parent(NamedTuple):
    """The checkpoint that a branch went on from, and how many epochs that had behind it."""

    checkpoint: str
    epochs: int


def read_parent(folder: Path) -> Parent | None:
    path = folder / PARENT
    return Parent(**json.loads(path.read_bytes())) if path.exists() else None


def _number(text: str) -> float:
    """A user's callback may log anything."""
    try:
        return float(text)
    except ValueError:
        return math.nan
