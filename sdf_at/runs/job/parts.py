"""A job's parts, and the files that hold their outcomes."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sdf_at._core.files import replacing
from sdf_at._core.records import on_cpu
from sdf_at.evaluation import Measurement, Summary


class Part(NamedTuple):
    """One measurement of one batch. It never depends on the number of processes.

    Parts with the same `title` go at about the same pace. `passes` is a rough count over all its
    images, `measurement` an index, and `weights` names one of a run's sets of weights.
    """

    title: str
    start: int
    passes: float
    stop: int
    measurement: int
    weights: str = ""


# Writes each part's outcome to its file, and yields the part.
Workers = Callable[[Mapping[Part, Path]], Iterator[Part]]


def plan_parts(
    measurement: Measurement[Any], index: int, images: int, batch_size: int, weights: str = ""
) -> list[Part]:
    title = f"{weights}: {measurement.title}" if weights else measurement.title
    spans = ((start, min(start + batch_size, images)) for start in range(0, images, batch_size))
    return [
        Part(title, start, measurement.passes * (stop - start), stop, index, weights)
        for start, stop in spans
    ]


def summarize_parts(
    measurements: Sequence[Measurement[Any]], outcomes: Mapping[Part, Any], weights: str = ""
) -> list[Summary]:
    """A summary for each measurement, which is empty if it had no images."""
    batches: list[list[Any]] = [[] for _ in measurements]
    for part, outcome in outcomes.items():
        if part.weights == weights:
            batches[part.measurement].append(outcome)
    pairs = zip(measurements, batches, strict=True)
    return [one.summarize(own) if own else Summary([]) for one, own in pairs]


def store(outcome: Any, file: Path) -> None:
    with replacing(file) as stream:
        torch.save(on_cpu(outcome), stream)


def fetch(file: Path) -> Any:
    """The stored outcome, or None if it is missing or spoilt. Only our records are unpickled."""
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
        ours = [pkgutil.resolve_name(name) for name in names if name.startswith("sdf_at.")]
        records: list[Any] = [kind for kind in ours if is_dataclass(kind)]
        with torch.serialization.safe_globals(records):
            return torch.load(file, weights_only=True)
    except Exception:  # Unpickling raises nearly every kind, and measuring again mends them all.
        return None
