"""Where pixels stay until they are asked for."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError

MAX_ROWS = 200_000_000
CHUNK_IMAGES = 256


class Encoded(NamedTuple):
    """An image file's path; or its bytes, with a name for error messages."""

    name: str
    content: bytes | None = None


class StoredRows(NamedTuple):
    """Some images of an array, as (N, C, H, W) on the scale that they were stored on."""

    name: str
    values: NDArray[Any]


Rows = NDArray[np.int64]
Chunk = StoredRows | list[Encoded]


class Store(ABC):
    """Numbered images. A store keeps no file open, so it can be sent to other processes.

    Attributes:
        shape: Each image's (C, H, W), or None where images are encoded and may differ.
        is_seekable: Whether a row can be read without reading those before it.
    """

    shape: tuple[int, ...] | None = None
    is_seekable = True

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def scan(self, rows: Rows) -> Iterator[Chunk]:
        """The images of these ascending rows, at most `CHUNK_IMAGES` at a time."""

    def seekable(self) -> "Store":
        """The same images, unpacked into the cache if they can only be read from the start."""
        return self


class Files(Store):
    """Image files. Their paths sit in one array, which forked processes share."""

    def __init__(self, root: Path, relative_paths: Sequence[str]) -> None:
        self._root = root
        self._paths = np.array([os.fsencode(path) for path in relative_paths], dtype=bytes)

    def __len__(self) -> int:
        return len(self._paths)

    def paths(self, rows: Rows) -> list[str]:
        return list(map(os.fsdecode, self._paths[rows]))

    def scan(self, rows: Rows) -> Iterator[Chunk]:
        for part in pieces(rows, CHUNK_IMAGES):
            yield [Encoded(str(self._root / path)) for path in self.paths(part)]


class Chain(Store):
    """Several stores, numbered on from one to the next."""

    def __init__(self, parts: Sequence[Store]) -> None:
        self.parts = parts
        self._starts = np.cumsum([0, *map(len, parts)])
        self.shape = parts[0].shape if len({part.shape for part in parts}) == 1 else None
        self.is_seekable = all(part.is_seekable for part in parts)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def scan(self, rows: Rows) -> Iterator[Chunk]:
        for index, own_rows in by_block(rows, self._starts):
            yield from self.parts[index].scan(own_rows)

    def seekable(self) -> Store:
        return Chain([part.seekable() for part in self.parts])


def pieces(rows: Rows, size: int) -> Iterator[Rows]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def by_block(rows: Rows, starts: Rows) -> Iterator[tuple[int, Rows]]:
    """Each block that holds some of the ascending rows, and those rows counted from its start.

    >>> blocks = by_block(np.array([1, 7, 9]), np.array([0, 3, 6, 10]))
    >>> [(block, rows.tolist()) for block, rows in blocks]
    [(0, [1]), (2, [1, 3])]
    """
    cuts = np.searchsorted(rows, starts)
    for block in np.flatnonzero(np.diff(cuts)).tolist():
        yield block, rows[cuts[block] : cuts[block + 1]] - starts[block]


def check_limit(source: object, count: int, what: str, limit: int, cure: str = "") -> None:
    if count > limit:
        message = f"{source} has {count:,} {what}, over the limit of {limit:,}. {cure}"
        raise InputError(message.rstrip())


@contextmanager
def reading(source: object, kind: str) -> Iterator[None]:
    """Name the file when a library fails on it. Each format has errors of many kinds."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source} is not a readable {kind}: {brief(error)}.") from error


def brief(error: Exception) -> str:
    return " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
