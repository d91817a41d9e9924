"""Arrays on disk, read by rows. What a header claims is checked before anything is read."""

import gzip
import io
import math
import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO, Self

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.stores.base import CHUNK_BYTES, Rows, by_block, check_rows, pieces, reading
from sdf_at.data.stores.cache import unpack_once

MAX_ROW_BYTES = 2**28
MAX_WHOLE_BYTES = 2**31
_MOST_DEFLATE_SHRINKS = 1032


@dataclass(frozen=True)
class Array(ABC):
    """`name` tells it from the other arrays in its file, if there are any."""

    path: Path
    name: str | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biufSU" or not self.dtype.itemsize:
            raise InputError(f"{self.source} holds {self.dtype} values, not plain numbers or text.")
        if not self.shape or min(self.shape) < 1:
            raise InputError(f"{self.source} is empty: its shape is {self.shape}.")
        check_rows(self.source, self.shape[0])
        if self.row_bytes > MAX_ROW_BYTES:
            raise InputError(
                f"{self.source} has {self.row_bytes:,} bytes in each row, over the limit of "
                f"{MAX_ROW_BYTES:,}."
            )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def source(self) -> str:
        return f"{self.path} ({self.name.removesuffix('.npy')})" if self.name else str(self.path)

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return len(self) * self.row_bytes

    @property
    def chunk_rows(self) -> int:
        return max(1, CHUNK_BYTES // self.row_bytes)

    @abstractmethod
    def chunks(self) -> Iterator[NDArray[Any]]:
        """Every row, `chunk_rows` at a time."""

    def scan(self, rows: Rows) -> Iterator[NDArray[Any]]:
        """These ascending rows, a few at a time. It reads no further than the last of them."""
        starts = np.arange(0, len(self) + self.chunk_rows, self.chunk_rows)
        chunks = enumerate(self.chunks())
        for block, own_rows in by_block(rows, starts):
            yield next(chunk for number, chunk in chunks if number == block)[own_rows]

    def seekable(self) -> "PlainArray":
        """An array whose `scan` goes straight to its rows."""

        def write(file: BinaryIO) -> None:
            file.writelines(chunk.tobytes() for chunk in self.chunks())

        unpacked = unpack_once(self.path, self.name or "", self.nbytes, write)
        return PlainArray(unpacked, None, self.shape, self.dtype, 0)

    def cut_short(self) -> InputError:
        return InputError(
            f"{self.source} is cut short: its header promises {self.nbytes:,} bytes, for the shape "
            f"{self.shape}. Copy or download it again."
        )


@dataclass(frozen=True)
class PlainArray(Array):
    """Rows as they are, from `offset` on, with `gap` other bytes between them.

    Rows are read, not memory-mapped. The system's cache is shared by all processes either way,
    but a mapping's pages and page tables would count towards each one's memory.
    """

    offset: int
    gap: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset + self.nbytes + (len(self) - 1) * self.gap > self.path.stat().st_size:
            raise self.cut_short()

    def chunks(self) -> Iterator[NDArray[Any]]:
        for start in range(0, len(self), self.chunk_rows):
            yield from self.scan(np.arange(start, min(start + self.chunk_rows, len(self))))

    def scan(self, rows: Rows) -> Iterator[NDArray[Any]]:
        with reading(self.source, "array"), self.path.open("rb", buffering=0) as file:
            for part in pieces(rows, self.chunk_rows):
                yield self._read(file, part).view(self.dtype).reshape(-1, *self.shape[1:])

    def _read(self, file: io.FileIO, rows: Rows) -> NDArray[np.uint8]:
        size = self.row_bytes
        starts = self.offset + rows * (size + self.gap)
        if (np.diff(starts) == size).all():
            starts, size = starts[:1], size * len(rows)
        elif hasattr(os, "posix_fadvise"):  # A cold disk then fetches the rows side by side.
            for start in starts.tolist():
                os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_WILLNEED)
        content = np.empty((len(starts), size), np.uint8)
        for start, buffer in zip(starts.tolist(), content, strict=True):
            file.seek(start)
            if file.readinto(buffer.data) != size:
                raise self.cut_short()
        return content

    def seekable(self) -> Self:
        return self


@dataclass(frozen=True)
class PackedArray(Array):
    """Rows from `offset` on in the member `name` of a zip file, or else in a gzip file."""

    offset: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name is None and self.nbytes > self.path.stat().st_size * _MOST_DEFLATE_SHRINKS:
            raise self.cut_short()

    def chunks(self) -> Iterator[NDArray[Any]]:
        with reading(self.source, "array"), self._opened() as stream:
            stream.read(self.offset)
            for start in range(0, len(self), self.chunk_rows):
                size = min(self.chunk_rows, len(self) - start) * self.row_bytes
                if len(content := stream.read(size)) != size:
                    raise self.cut_short()
                if start + self.chunk_rows >= len(self):
                    stream.read(1)  # Reaching the end makes gzip compare its checksum.
                yield np.frombuffer(content, self.dtype).reshape(-1, *self.shape[1:])

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes] | gzip.GzipFile]:
        if self.name is None:
            with gzip.open(self.path) as packed:
                yield packed
        else:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.name) as member:
                yield member


@dataclass(frozen=True)
class WholeArray(Array):
    """An array that is stored column by column, so that `load` has to read all of it."""

    load: Callable[[], NDArray[Any]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nbytes > MAX_WHOLE_BYTES:
            raise InputError(
                f"{self.source} holds {self.nbytes:,} bytes, over the limit of {MAX_WHOLE_BYTES:,} "
                "for an array in column order. Save it with np.savez and np.ascontiguousarray."
            )

    def chunks(self) -> Iterator[NDArray[Any]]:
        with reading(self.source, "array"):
            whole = self.load().astype(self.dtype, copy=False).reshape(self.shape)
        for start in range(0, len(self), self.chunk_rows):
            yield whole[start : start + self.chunk_rows]
