"""What every store of images offers, and the stores that need no file format."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import Encoded

CHUNK_BYTES = 2**21
MAX_ROWS = 200_000_000
CHUNK_IMAGES = 256

Rows = NDArray[np.int64]
Chunk = Tensor | list[Encoded]  # (N, C, H, W) uint8 or floats in [0, 1], or N images to decode.


class Store(ABC):
    """Numbered images. A store keeps no file open, so it can be sent to other processes.

    `shape` is each image's (C, H, W), or None where images are encoded and may differ.
    """

    shape: tuple[int, ...] | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def scan(self, rows: Rows) -> Iterator[Chunk]:
        """The images of these ascending rows, a few at a time."""

    @property
    def is_seekable(self) -> bool:
        """Whether a row can be read without reading those before it."""
        return True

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
            yield [Encoded(str(self._root / os.fsdecode(path))) for path in self._paths[part]]


class Chain(Store):
    """Several stores, numbered on from one to the next."""

    def __init__(self, parts: Sequence[Store]) -> None:
        self._parts = parts
        self._starts = np.cumsum([0, *map(len, parts)])
        self.shape = parts[0].shape if len({part.shape for part in parts}) == 1 else None

    def __len__(self) -> int:
        return int(self._starts[-1])

    def scan(self, rows: Rows) -> Iterator[Chunk]:
        for index, own_rows in by_block(rows, self._starts):
            yield from self._parts[index].scan(own_rows)

    @property
    def is_seekable(self) -> bool:
        return all(part.is_seekable for part in self._parts)

    def seekable(self) -> Store:
        return Chain([part.seekable() for part in self._parts])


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


def check_rows(source: object, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} has {rows:,} rows, over the limit of {MAX_ROWS:,}.")


@contextmanager
def reading(source: object, kind: str) -> Iterator[None]:
    """Name the file when a library fails on it. Each format has errors of many kinds."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"{source} is not a readable {kind}: {cause}.") from error
