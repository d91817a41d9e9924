"""A job's parts, and the files that hold their outcomes."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sdf_at._core.files import replacing
from sdf_at.evaluation import Measurement


class Task(NamedTuple):
    """A measurement of the first so many images."""

    measurement: Measurement[Any]
    images: int
    batch_size: int


class Part(NamedTuple):
    """The images that one task measures together. It never depends on the number of processes."""

    task: int
    start: int
    stop: int


Performer = Callable[[Part], list[Any]]  # A part, to its outcomes.
# Writes each part's outcomes to its file, and yields the part.
Workers = Callable[[Mapping[Part, Path]], Iterator[Part]]


def parts_of(tasks: list[Task]) -> list[Part]:
    parts = []
    for index, (measurement, images, batch_size) in enumerate(tasks):
        size = measurement.images_together(batch_size)
        parts += [Part(index, start, min(start + size, images)) for start in range(0, images, size)]
    return parts


def in_this_process(perform: Performer, files: Mapping[Part, Path]) -> Iterator[Part]:
    for part, file in files.items():
        store(perform(part), file)
        yield part


def store(outcomes: list[Any], file: Path) -> None:
    with replacing(file) as stream:
        torch.save(outcomes, stream)


def fetch(file: Path) -> Any:
    """The stored outcomes, or None if missing or spoilt. Only our records are unpickled."""
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
        ours = [pkgutil.resolve_name(name) for name in names if name.startswith("sdf_at.")]
        records: list[Any] = [kind for kind in ours if is_dataclass(kind)]
        with torch.serialization.safe_globals(records):
            return torch.load(file, weights_only=True)
    except Exception:  # Unpickling raises nearly every kind, and measuring again mends them all.
        return None
