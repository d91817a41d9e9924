"""Hugging Face style parquet files: a column of encoded images and one of labels."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.readers.labels import Labels
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, split_of
from sdf_at.data.stores.base import check_rows, reading
from sdf_at.data.stores.parquet_cells import ParquetCells, column_parts, open_parquet

_IMAGE_COLUMNS = ("img", "image")
_LABEL_COLUMNS = ("label", "labels", "fine_label")
_LABELS_AT_ONCE = 2**16
_MAX_VALUES_IN_LISTS = 2**24


def find_parquet(root: Path) -> list[Shard]:
    paths = files_in(root, r".*\.parquet", depth=2)
    names = [path.name if path == root else str(path.relative_to(root)) for path in paths]
    return [
        Shard(name, str(path), partial(_content, path, split_of(name)), numbered=True)
        for name, path in zip(names, paths, strict=True)
    ]


def _content(path: Path, split: str | None) -> Content:
    with reading(path, "parquet file"), open_parquet(path) as file:
        schema = file.schema_arrow
        images, labels = (
            next((name for name in schema.names if name.lower() in options), None)
            for options in (_IMAGE_COLUMNS, _LABEL_COLUMNS)
        )
        if images is None or (labels is None and split not in ("test", "validation")):
            raise InputError(
                f"{path} has the columns {schema.names}. It needs one of {_IMAGE_COLUMNS} and "
                f"one of {_LABEL_COLUMNS}."
            )
        pixels = ParquetCells(path, _column_of_bytes(path, file.schema, images), file.metadata)
        check_rows(path, len(pixels))
        if labels is None:
            return Content(pixels, None)
        info = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {})
        names = info.get("features", {}).get(labels, {}).get("names")
        class_names = [str(name) for name in names] if names else None
    return Content(pixels, lambda: Labels.read(str(path), _labels(path, labels)), class_names)


def _column_of_bytes(path: Path, schema: Any, name: str) -> str:
    for leaf in map(schema.column, range(len(schema))):
        if leaf.path in (name, f"{name}.bytes") and leaf.physical_type.endswith("BYTE_ARRAY"):
            return str(leaf.path)
    raise InputError(f"{path}: {name!r} holds no image bytes, such as those of PNG or JPEG files.")


def _labels(path: Path, column: str) -> Iterator[NDArray[Any]]:
    import pyarrow

    with reading(path, "parquet file"), open_parquet(path) as file:
        parts = column_parts(path, file.metadata, column)
        is_text = all(part.physical_type == "BYTE_ARRAY" for part in parts)
        is_list = file.schema_arrow.field(column).type.num_fields > 0
        if is_list and (is_text or sum(part.num_values for part in parts) > _MAX_VALUES_IN_LISTS):
            raise InputError(f"{path}: {column!r} holds lists. Store one class for each image.")
    # As a dictionary, a name is held once however many rows repeat it.
    options = {"read_dictionary": [column]} if is_text else {}
    with reading(path, "parquet file"), open_parquet(path, **options) as file:
        for batch in file.iter_batches(_LABELS_AT_ONCE, columns=[column], use_threads=False):
            values = batch.column(0)
            if pyarrow.types.is_dictionary(values.type):
                words = np.array([*values.dictionary.to_pylist(), None], dtype=object)
                yield words[values.indices.cast("int64").fill_null(-1).to_numpy()]
            else:
                numbers = values.to_numpy(zero_copy_only=False)
                yield np.stack(list(numbers)) if is_list else numbers
