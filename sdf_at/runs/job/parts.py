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
    images, and `measurement` is its task's index.
    """

    title: str
    start: int
    passes: float
    stop: int
    measurement: int


class Task(NamedTuple):
    """A measurement of the first so many images."""

    measurement: Measurement[Any]
    images: int
    batch_size: int


# Writes each part's outcome to its file, and yields the part.
Workers = Callable[[Mapping[Part, Path]], Iterator[Part]]


def plan_parts(tasks: Sequence[Task]) -> list[Part]:
    parts = []
    for index, (measurement, images, batch_size) in enumerate(tasks):
        for start in range(0, images, batch_size):
            stop = min(start + batch_size, images)
            passes = measurement.passes * (stop - start)
            parts.append(Part(measurement.title, start, passes, stop, index))
    return parts


def summarize_parts(tasks: Sequence[Task], outcomes: Mapping[Part, Any]) -> list[Summary]:
    """A summary for each task, which is empty if it had no images."""
    batches: list[list[Any]] = [[] for _ in tasks]
    for part, outcome in outcomes.items():
        batches[part.measurement].append(outcome)
    pairs = zip(tasks, batches, strict=True)
    return [task.measurement.summarize(own) if own else Summary([]) for task, own in pairs]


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
