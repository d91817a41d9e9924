"""Hugging Face style parquet files: a column of encoded images, and others as in any table."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.parquet_cells import ParquetCells, column_parts, open_parquet
from sdf_at.data.readers import columns
from sdf_at.data.readers.labels import Labels
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, some_of, split_of
from sdf_at.data.readers.tables import plain_cell
from sdf_at.data.stated import NoSuchColumnError, Stated
from sdf_at.data.stores import MAX_ROWS, check_limit, reading

_IMAGE_COLUMNS = ("img", "image")
_LABEL_COLUMNS = ("label", "labels", "fine_label")
_VALUES_AT_ONCE, _ROWS_THAT_SHOW_A_COLUMN = 2**16, 1000
_MAX_VALUES_IN_LISTS = 2**24


def find_parquet(root: Path, stated: Stated) -> list[Shard]:
    paths = files_in(root, r".*\.parquet", depth=2)
    names = [path.name if path == root else str(path.relative_to(root)) for path in paths]
    return [
        Shard(name, str(path), partial(_content, path, split_of(name), stated), numbered=True)
        for name, path in zip(names, paths, strict=True)
    ]


def _content(path: Path, split: str | None, stated: Stated) -> Content:
    with reading(path, "parquet file"), open_parquet(path) as file:
        schema, images = file.schema_arrow, _column_of_images(path, file.schema)
        pixels = ParquetCells(path, images, file.metadata)
        check_limit(path, len(pixels), "rows", MAX_ROWS)
        info = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {})
        flat = [
            one.name for one in schema if not one.type.num_fields and "binary" not in str(one.type)
        ]
    first = {name: _cells(path, name, _ROWS_THAT_SHOW_A_COLUMN) for name in flat if name != images}
    if stated.label_column is None:
        names = [name for name in schema.names if name.lower() in _LABEL_COLUMNS][:1]
    elif not (names := columns.wanted_columns(schema.names, stated.label_column)):
        found = some_of(schema.names)
        raise NoSuchColumnError(
            f"--data.label_column is {stated.label_column!r}, but {path} has {found}."
        )
    # In a file that is sorted by split, the first rows show only one.
    marking = [
        name
        for name in first.keys() - names
        if columns.split_marks(path, name, set(first[name]))
        or len(set(first[name])) == 1 < len(pixels) / _ROWS_THAT_SHOW_A_COLUMN
    ]
    marking, splits = columns.marked_splits(path, {name: _cells(path, name) for name in marking})
    others = {name: cells for name, cells in first.items() if name not in marking}
    if not names and split in ("test", "validation") and not columns.named_as_labels(others):
        return Content(pixels, None)
    if not (names := names or columns.plain_label_columns(others, stated.known_classes)):
        raise columns.label_question(path, others) or InputError(columns.has_no_labels(path))
    listed = info.get("features", {}).get(names[0], {}).get("names") or []
    labels = partial(_labels, path, names)
    return Content(pixels, labels, [str(name) for name in listed] or None, splits=splits)


def _column_of_images(path: Path, schema: Any) -> str:
    """For Hugging Face's records of bytes and a path, it is `image.bytes`."""
    leaves = [schema.column(index) for index in range(len(schema))]
    binary = [
        leaf.path
        for leaf in leaves
        if leaf.physical_type.endswith("BYTE_ARRAY") and leaf.logical_type.type == "NONE"
    ]
    named = [name for name in binary if name.lower().removesuffix(".bytes") in _IMAGE_COLUMNS]
    if not named and len(binary) != 1:
        raise InputError(
            f"{path} has the columns {some_of(leaf.path for leaf in leaves)}. It needs one named "
            "image, which holds image bytes such as those of PNG or JPEG files."
        )
    return str((named or binary)[0])


def _labels(path: Path, names: list[str]) -> Labels:
    if len(names) == 1:
        return Labels.read(str(path), _values(path, names[0]))
    words = columns.one_hot([_cells(path, name) for name in names], names)
    return Labels.read(str(path), [np.array(words, object)])


def _cells(path: Path, column: str, count: int | None = None) -> list[str]:
    """As a table of text would have them."""
    cells: list[str] = []
    for values in _values(path, column, count or _VALUES_AT_ONCE):
        cells += ["" if one is None else plain_cell(str(one)[:100]) for one in values.tolist()]
        if count:
            break
    return cells


def _values(path: Path, column: str, at_once: int = _VALUES_AT_ONCE) -> Iterator[NDArray[Any]]:
    with reading(path, "parquet file"), open_parquet(path) as file:
        parts = column_parts(path, file.metadata, column)
        is_text = all(part.physical_type == "BYTE_ARRAY" for part in parts)
        is_list = file.schema_arrow.field(column).type.num_fields > 0
        if is_list and (is_text or sum(part.num_values for part in parts) > _MAX_VALUES_IN_LISTS):
            raise InputError(f"{path}: {column!r} holds lists. Store one class for each image.")
    # As a dictionary, a name is held once however many rows repeat it.
    options = {"read_dictionary": [column]} if is_text else {}
    with reading(path, "parquet file"), open_parquet(path, **options) as file:
        for batch in file.iter_batches(at_once, columns=[column], use_threads=False):
            values = batch.column(0)
            if hasattr(values, "dictionary"):
                words = np.array([*values.dictionary.to_pylist(), None], dtype=object)
                yield words[values.indices.cast("int64").fill_null(-1).to_numpy()]
            else:
                numbers = values.to_numpy(zero_copy_only=False)
                yield np.stack(list(numbers)) if is_list else numbers
