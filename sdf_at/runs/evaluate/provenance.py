"""The record of what an evaluation measured, on what, and with which versions."""

import platform
from importlib import metadata
from pathlib import Path

import torch

from sdf_at._core.code_fingerprint import code_fingerprint
from sdf_at._core.records import digest_of
from sdf_at._core.version import __version__
from sdf_at.evaluation import (
    PRECISION,
    RESULTS_FORMAT,
    DataRecord,
    Environment,
    ModelRecord,
    Provenance,
)
from sdf_at.models import Classifier
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject, weights_hash

_LIBRARIES = ("torch", "torchvision", "pyautoattack", "foolbox", "timm", "robustbench")
# Hashes stand for these, so a moved file is the same job.
_PLACES = ("model", "model_dir", "root", "surrogate", "corruptions")


def describe_job(settings: Settings, subject: Subject, devices: list[torch.device]) -> Provenance:
    device = devices[0]
    data_hash = subject.data_hash(settings.batch_size)
    model, other = _record_of(subject.model, settings.model), subject.surrogate
    surrogate = None if other is None else _record_of(other.model, str(settings.surrogate))
    options = {key: value for key, value in settings.recorded().items() if key not in _PLACES}
    versions = {"sdf-at": __version__, "python": platform.python_version()}
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    measurements = [one.identity() for one in subject.measurements(settings)]
    job = [model.fingerprint, data_hash, subject.class_names, options, measurements, libraries]
    return Provenance(
        format=RESULTS_FORMAT,
        job=digest_of([*job, surrogate and surrogate.fingerprint])[:16],
        model=model,
        surrogate=surrogate,
        data=DataRecord(subject.data_source, settings.split, data_hash),
        settings=settings.recorded(),
        environment=Environment(
            precision=f"{subject.dtype_name}, {PRECISION}",
            device=torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            processes=len(devices),
            versions=versions | libraries,
        ),
    )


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
