"""The record of what an evaluation measured, on what, and with which versions."""

import platform
from importlib import metadata
from pathlib import Path

import torch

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
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject

_LIBRARIES = ("torch", "torchvision", "pyautoattack", "foolbox", "timm", "robustbench")
_PLACES = ("model", "model_dir", "root")  # Hashes stand for these, so a moved file is the same job.


def describe_job(settings: Settings, subject: Subject, devices: list[torch.device]) -> Provenance:
    card, device = subject.model.card, devices[0]
    data_hash = subject.data_hash(settings.batch_size)
    model = ModelRecord(
        name=_short_name(settings.model),
        source=settings.model,
        sha256=subject.model_hash(),
        parameters=sum(weight.numel() for weight in subject.model.parameters()),
        architecture=card.architecture,
        mean=card.mean,
        std=card.std,
        fingerprint=subject.model_fingerprint(),
    )
    options = {key: value for key, value in settings.recorded().items() if key not in _PLACES}
    versions = {"sdf-at": __version__, "python": platform.python_version()}
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    measurements = [one.identity() for one in settings.measurements(len(subject.class_names))]
    job = [model.fingerprint, data_hash, subject.class_names, options, measurements, libraries]
    return Provenance(
        format=RESULTS_FORMAT,
        job=digest_of(job)[:16],
        model=model,
        data=DataRecord(subject.data_source, settings.split, data_hash),
        settings=settings.recorded(),
        environment=Environment(
            precision=f"{subject.dtype_name}, {PRECISION}",
            device=torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            processes=len(devices),
            versions=versions | libraries,
        ),
    )


def _short_name(source: str) -> str:
    """A run's files have the same names in every run, so they go with their folder's."""
    path = Path(source)
    if path.suffix == ".ckpt" or path.name == "model.safetensors":
        return f"{path.resolve().parent.name}/{path.name}"
    return path.name or source
