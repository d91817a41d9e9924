"""A parquet file's column of encoded images, read a few cells at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.cache import check_room, unpack_once
from sdf_at.data.stores import CHUNK_IMAGES, Chunk, Encoded, Rows, Store, by_block, pieces, reading

MAX_EXPANDED_BYTES = 2**28
_PLAUSIBLE_EXPANSION = 20
_BATCH_BYTES = 2**24
_READ_BUFFER_BYTES = 2**20
_OFFSET = np.dtype("<i8")


def open_parquet(path: Path, **options: Any) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(path, buffer_size=_READ_BUFFER_BYTES, pre_buffer=False, **options)


def column_parts(path: Path, metadata: Any, column: str) -> list[Any]:
    """What the footer says of a column in each row group, if that is within the limits."""
    parts = []
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        leaves = map(group.column, range(group.num_columns))
        part = next(leaf for leaf in leaves if f"{leaf.path_in_schema}.".startswith(f"{column}."))
        size = part.total_uncompressed_size
        if size > MAX_EXPANDED_BYTES * (1 if _shrinks_greatly(part) else max(1, group.num_rows)):
            raise InputError(
                f"{path}: {part.total_compressed_size:,} bytes of {column!r} expand to {size:,}, "
                f"over the limit of {MAX_EXPANDED_BYTES:,}. Write it in smaller row groups."
            )
        parts.append(part)
    return parts


def _shrinks_greatly(part: Any) -> bool:
    return bool(part.total_uncompressed_size > _PLAUSIBLE_EXPANSION * part.total_compressed_size)


def _cells_at_once(part: Any) -> int:
    """One cell may be as large as the whole part, and a dictionary may repeat it in every row."""
    size = max(1, part.total_uncompressed_size)
    may_repeat = _shrinks_greatly(part) or (part.has_dictionary_page and size <= _BATCH_BYTES)
    largest = size if may_repeat else size / max(1, part.num_values)
    return int(np.clip(_BATCH_BYTES // largest, 1, CHUNK_IMAGES))


class ParquetCells(Store):
    """`column` holds bytes; for Hugging Face's records of bytes and a path, it is `image.bytes`."""

    is_seekable = False

    def __init__(self, path: Path, column: str, metadata: Any) -> None:
        self._path, self._column = path, column
        parts = column_parts(path, metadata, column)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self._batch_sizes = [_cells_at_once(part) for part in parts]
        self._bytes = sum(part.total_uncompressed_size for part in parts)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def scan(self, rows: Rows) -> Iterator[list[Encoded]]:
        with reading(self._path, "parquet file"), open_parquet(self._path) as file:
            for group, wanted in by_block(rows, self._starts):
                first, size = 0, self._batch_sizes[group]
                for batch in file.iter_batches(size, [group], [self._column], use_threads=False):
                    cells = batch.column(0).flatten()[0] if "." in self._column else batch.column(0)
                    here, wanted = np.split(wanted, [np.searchsorted(wanted, first + len(cells))])
                    for part in pieces(here, CHUNK_IMAGES):
                        yield [
                            _cell(self._path, self._starts[group] + row, cells[row - first].as_py())
                            for row in part.tolist()
                        ]
                    first += len(cells)
                    if not len(wanted):
                        break
                else:
                    raise ValueError("it has fewer images than its footer says")

    def seekable(self) -> Store:
        size = self._bytes + len(self) * _OFFSET.itemsize
        unpacked = unpack_once(self._path, self._column, size, self._unpack)
        return _UnpackedCells(self._path, unpacked, len(self))

    def _unpack(self, target: BinaryIO) -> None:
        row, end, checked = 0, (len(self) + 1) * _OFFSET.itemsize, self._bytes
        for cells in self.scan(np.arange(len(self))):
            contents = [cell.content or b"" for cell in cells]
            offsets = np.cumsum([end, *map(len, contents)], dtype=_OFFSET)
            if offsets[-1] > checked:  # Repeated cells take more room than the footer says.
                check_room(self._path, MAX_EXPANDED_BYTES)
                checked = offsets[-1] + MAX_EXPANDED_BYTES
            target.seek(row * _OFFSET.itemsize)
            target.write(offsets.tobytes())
            target.seek(end)
            target.writelines(contents)
            row, end = row + len(contents), int(offsets[-1])


def _cell(path: Path, row: int, content: bytes | None) -> Encoded:
    return Encoded(f"{path}, row {row},", content or b"")


@dataclass(frozen=True)
class _UnpackedCells(Store):
    """A file of `rows` + 1 offsets, and then the cells that lie between them."""

    source: Path
    path: Path
    rows: int

    def __len__(self) -> int:
        return self.rows

    def scan(self, rows: Rows) -> Iterator[Chunk]:
        with reading(self.path, "cache file"), self.path.open("rb", buffering=0) as file:
            for part in pieces(rows, CHUNK_IMAGES):
                yield [self._cell(file, row) for row in part.tolist()]

    def _cell(self, file: BinaryIO, row: int) -> Encoded:
        file.seek(row * _OFFSET.itemsize)
        start, end = np.frombuffer(file.read(2 * _OFFSET.itemsize), _OFFSET).tolist()
        file.seek(start)
        return _cell(self.source, row, file.read(end - start))
