"""Hugging Face style parquet files: a column of encoded images and one of labels."""

import json
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import Encoded
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.labels import index_labels
from sdf_at.data.readers.split_names import by_split, is_clutter

_IMAGE_COLUMNS = ("img", "image")
_LABEL_COLUMNS = ("label", "labels", "fine_label")


def read_parquet(root: Path) -> Splits | None:
    nearby = [path for depth in range(3) for path in root.glob("*/" * depth + "*.[pP]arquet")]
    paths = sorted(path for path in nearby if not is_clutter(path) and path.is_file())
    if root.suffix.lower() == ".parquet" and root.is_file():
        paths = [root]
    if not paths:
        return None
    groups = by_split(
        paths, lambda path: path.name if path == root else str(path.relative_to(root))
    )
    groups = groups or {"pool": paths}
    tables = {path: _read(path) for group in groups.values() for path in group}
    names = next(iter(tables.values()))[2]
    for path, (_, _, own_names) in tables.items():
        if own_names != names:
            raise InputError(f"{path} and {next(iter(tables))} name their classes differently.")
    columns = {str(path): table[1] for path, table in tables.items()}
    labels, class_names = index_labels(columns, names, len(next(iter(groups.values()))))
    sets = {
        split: ImageSet.of(
            [image for path in group for image in tables[path][0]],
            torch.cat([labels[str(path)] for path in group]),
        )
        for split, group in groups.items()
    }
    return Splits(class_names, **sets)


def _read(path: Path) -> tuple[list[Encoded], Any, list[str] | None]:
    """A file's images, labels and class names."""
    import pyarrow
    from pyarrow import parquet

    try:
        table = parquet.read_table(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable parquet file: {error}") from error
    image_column, label_column = (
        next((name for name in table.column_names if name.lower() in options), None)
        for options in (_IMAGE_COLUMNS, _LABEL_COLUMNS)
    )
    if image_column is None or label_column is None:
        raise InputError(
            f"{path} has the columns {table.column_names}. It needs one of {_IMAGE_COLUMNS} and "
            f"one of {_LABEL_COLUMNS}."
        )
    images = []
    for row, cell in enumerate(table[image_column].to_pylist()):
        content = cell.get("bytes") if isinstance(cell, dict) else cell
        if not isinstance(content, bytes):
            raise InputError(f"{path}, row {row}: {image_column!r} holds no image bytes.")
        images.append(Encoded(f"{path}, row {row},", content))
    info = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}")).get("info", {})
    names = info.get("features", {}).get(label_column, {}).get("names")
    return images, table[label_column].to_numpy(), names
