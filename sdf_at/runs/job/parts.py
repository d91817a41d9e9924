"""A job's parts, and the files that hold their outcomes."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

import torch

from sdf_at._core.files import replacing
from sdf_at._core.records import on_cpu


class Part(Protocol):
    """One measurement of one batch. It must not depend on the number of processes."""

    @property
    def title(self) -> str:
        """What it measures. Parts with the same title go at about the same pace."""

    @property
    def start(self) -> int:
        """Its first image."""

    @property
    def passes(self) -> float:
        """Roughly how many passes it takes, over all its images."""


AnyPart = TypeVar("AnyPart", bound=Part)
# Writes each part's outcome to its file, and yields the part.
Crew = Callable[[Mapping[AnyPart, Path]], Iterator[AnyPart]]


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
