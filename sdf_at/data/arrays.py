"""Arrays in memory or on disk, read by rows."""

import gzip
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.cache import unpack_once
from sdf_at.data.layout import MAX_PIXELS
from sdf_at.data.stores import (
    CHUNK_IMAGES,
    MAX_ROWS,
    Rows,
    Store,
    StoredRows,
    check_limit,
    pieces,
    reading,
)

CHUNK_BYTES = 2**21
MAX_ROW_BYTES = 2**28
MAX_WHOLE_BYTES = 2**31


@dataclass(frozen=True)
class ArrayFile:
    """Rows from `offset` on in a file: a plain one, a gzip file, or a zip file's `member`.

    Rows are read, not memory-mapped: the pages of a mapping count towards each process's memory.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_packed: bool = False
    member: str | None = None

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def check(self, source: str, bytes_held: float) -> None:
        """What its header claims, before anything is read."""
        if self.dtype.kind not in "biufSU" or not self.dtype.itemsize:
            raise InputError(f"{source} holds {self.dtype} values, not plain numbers or text.")
        if not self.shape or min(self.shape) < 1:
            raise InputError(f"{source} is empty: its shape is {self.shape}.")
        check_limit(source, len(self), "rows", MAX_ROWS)
        check_limit(source, self.nbytes // len(self), "bytes in each row", MAX_ROW_BYTES)
        if self.nbytes > bytes_held:
            raise InputError(
                f"{source} is cut short: its header promises {self.nbytes:,} bytes, for the shape "
                f"{self.shape}. Copy or download it again."
            )

    def read(self, parts: Iterator[Rows]) -> Iterator[NDArray[Any]]:
        with reading(self.path, "array"), self._opened() as stream:
            for rows in parts:
                size = self.nbytes // len(self)
                starts = self.offset + rows * size
                if (np.diff(rows) == 1).all():
                    starts, size = starts[:1], size * len(rows)
                elif hasattr(os, "posix_fadvise") and not self.is_packed:
                    for start in starts.tolist():  # A cold disk then fetches them side by side.
                        os.posix_fadvise(stream.fileno(), start, size, os.POSIX_FADV_WILLNEED)
                content = np.empty((len(starts), size), np.uint8)
                for start, buffer in zip(starts.tolist(), content, strict=True):
                    stream.seek(start)
                    if stream.readinto(buffer.data) != size:
                        raise ValueError("it is cut short")
                if rows[-1] == len(self) - 1:
                    stream.read(1)  # Reaching the end makes gzip compare its checksum.
                yield content.view(self.dtype).reshape(-1, *self.shape[1:])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        if self.member is not None:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as member:
                yield member
        else:
            with gzip.open(self.path) if self.is_packed else self.path.open("rb", 0) as file:
                yield file

    def unpacked(self) -> Self:
        chunks = (chunk.tobytes() for chunk in chunks_of(self))
        path = unpack_once(
            self.path, self.member or "", self.nbytes, lambda f: f.writelines(chunks)
        )
        return replace(self, path=path, offset=0, is_packed=False, member=None)


Array = ArrayFile | NDArray[Any]


def chunks_of(array: Array, rows: Rows | None = None) -> Iterator[NDArray[Any]]:
    """These ascending rows, or all, a few megabytes at a time."""
    count = len(array)
    size = max(1, CHUNK_BYTES * count // max(1, array.nbytes))
    parts: Iterator[Rows]
    if rows is None:
        parts = (np.arange(start, min(start + size, count)) for start in range(0, count, size))
    else:
        parts = pieces(rows, min(size, CHUNK_IMAGES))
    return array.read(parts) if isinstance(array, ArrayFile) else (array[part] for part in parts)


class ArrayImages(Store):
    """An array's rows as images: NHW, NHWC or NCHW."""

    def __init__(self, source: str, array: Array) -> None:
        self.source, self.array = source, array
        self.is_seekable = not (isinstance(array, ArrayFile) and array.is_packed)
        shape = (1, *array.shape[1:]) if len(array.shape) == 3 else array.shape[1:]
        self.shape = shape = (shape[2], *shape[:2]) if is_channels_last(shape) else shape
        has_channels = len(shape) == 3 and (shape[0] in (1, 3, 4) or shape[0] < min(shape[1:]))
        if not has_channels or array.dtype.kind not in "biuf":
            raise InputError(
                f"{source} holds {array.dtype} values of shape {array.shape}. Images are "
                "numbers, as NHW, NHWC or NCHW with fewer channels than rows and columns."
            )
        check_limit(source, shape[1] * shape[2], "pixels in an image", MAX_PIXELS)

    def __len__(self) -> int:
        return len(self.array)

    def scan(self, rows: Rows | None) -> Iterator[StoredRows]:
        for images in chunks_of(self.array, rows):
            if is_channels_last(images.shape[1:]):
                images = images.transpose(0, 3, 1, 2)
            yield StoredRows(self.source, images[:, None] if images.ndim == 3 else images)

    def seekable(self) -> Store:
        if self.is_seekable or not isinstance(self.array, ArrayFile):
            return self
        return ArrayImages(self.source, self.array.unpacked())


def is_channels_last(shape: Sequence[int]) -> bool:
    """Whether one image's shape is HWC, not CHW. Any other number of channels is the least side."""
    if len(shape) != 3 or shape[0] in (1, 3):
        return False
    return shape[2] in (1, 3, 4) or shape[2] < min(shape[:2])
