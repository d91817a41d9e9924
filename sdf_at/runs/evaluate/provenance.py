"""The record of what an evaluation measured, on what, and with which versions."""

import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.code_fingerprint import code_fingerprint
from sdf_at._core.model_access import logits_of
from sdf_at._core.records import digest_of
from sdf_at._core.version import __version__
from sdf_at.evaluation import (
    PRECISION,
    RESULTS_FORMAT,
    DataRecord,
    Environment,
    ModelRecord,
    Provenance,
    measuring,
)
from sdf_at.models import Classifier
from sdf_at.runs.evaluate.subject import FIRST_IMAGES, Subject, weights_hash
from sdf_at.runs.job.parts import Task

_LIBRARIES = ("torch", "torchvision", "pyautoattack", "foolbox", "timm", "robustbench")
# Hashes stand for these, so a moved file is the same job.
_PLACES = ("model", "model_dir", "root", "surrogate", "corruptions")
_LOGITS_AN_IMAGE, _TOLERANCE = 10, 1e-3


def describe_job(
    subject: Subject,
    tasks: Sequence[Task],
    settings: dict[str, Any],
    data_hash: str,
    processes: int,
) -> Provenance:
    """`settings` are as results.json holds them."""
    device, first = subject.device, subject.batch(0, FIRST_IMAGES)[0]
    model, other = _record_of(subject.model, settings["model"]), subject.surrogate
    with measuring(subject.model):
        logits = logits_of(subject.model, first)[:, :_LOGITS_AN_IMAGE]
    model = replace(model, logits=logits.flatten().tolist())
    surrogate = None if other is None else _record_of(other.model, str(settings["surrogate"]))
    options = {key: value for key, value in settings.items() if key not in _PLACES}
    versions = {"sdf-at": __version__, "python": platform.python_version()}
    libraries = {name: metadata.version(name) for name in _LIBRARIES if find_spec(name)}
    measurements = [task.measurement.identity() for task in tasks]
    job = [model.fingerprint, data_hash, subject.class_names, options, measurements, libraries]
    return Provenance(
        format=RESULTS_FORMAT,
        job=digest_of([*job, surrogate and surrogate.fingerprint])[:16],
        model=model,
        surrogate=surrogate,
        data=DataRecord(
            subject.data_source,
            settings["split"],
            data_hash,
            subject.available,
            subject.is_labelled,
        ),
        settings=settings,
        environment=Environment(
            precision=f"{subject.dtype_name}, {PRECISION}",
            device=torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            processes=processes,
            versions=versions | libraries,
        ),
    )


def computes_the_same(model: ModelRecord, stored_logits: Sequence[float | None]) -> bool:
    """Within a tolerance, as the last bits differ by device. JSON has null for NaN."""
    now = torch.tensor(model.logits).nan_to_num(0, 0, 0)
    then = torch.tensor([value or 0.0 for value in stored_logits]).nan_to_num(0, 0, 0)
    tolerance = _TOLERANCE * float(now.abs().max())
    return now.shape == then.shape and torch.allclose(now, then, rtol=0, atol=tolerance)


def _record_of(model: Classifier, source: str) -> ModelRecord:
    return ModelRecord(
        name=_short_name(source),
        source=source,
        sha256=weights_hash(model),
        parameters=sum(weight.numel() for weight in model.parameters()),
        architecture=model.card.architecture,
        mean=model.card.mean,
        std=model.card.std,
        fingerprint=code_fingerprint([model.network, model.mean, model.std, model.mirror]),
    )


def _short_name(source: str) -> str:
    """A run's files have the same names in every run, so they go with their folder's."""
    path = Path(source)
    if path.suffix == ".ckpt" or path.name == "model.safetensors":
        return f"{path.resolve().parent.name}/{path.name}"
    return path.name or source
