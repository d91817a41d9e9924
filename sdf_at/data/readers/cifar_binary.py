"""CIFAR's binary batches: rows of one or two label bytes, and then 3,072 pixels."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in
from sdf_at.data.stores.array_files import PlainArray
from sdf_at.data.stores.base import reading

_SHAPE = (3, 32, 32)
_PIXELS = math.prod(_SHAPE)
_MAX_NAMES_BYTES = 2**16


def find_cifar_binary(root: Path) -> list[Shard]:
    paths = files_in(root, r"(data_batch_\d+|test_batch|train|test)\.bin", depth=1)
    if len(folders := sorted({path.parent for path in paths})) > 1:
        raise InputError(f"Both {folders[0]} and {folders[1]} fit. Name one folder.")
    return [
        Shard(path.stem.replace("data", "train"), str(path), partial(_content, path), numbered=True)
        for path in paths
    ]


def _content(path: Path) -> Content:
    is_cifar10 = "batch" in path.name.lower()
    label_bytes = 1 if is_cifar10 else 2  # CIFAR-100's coarse label comes before the fine one.
    count, rest = divmod(path.stat().st_size, label_bytes + _PIXELS)
    if rest:
        raise InputError(
            f"{path} is not a whole number of CIFAR's rows of {label_bytes + _PIXELS:,} bytes. "
            "Copy or download it again."
        )
    byte = np.dtype(np.uint8)
    images = PlainArray(path, None, (count, *_SHAPE), byte, label_bytes, gap=label_bytes)
    labels = PlainArray(path, None, (count,), byte, label_bytes - 1, gap=_PIXELS + label_bytes - 1)
    names = path.with_name("batches.meta.txt" if is_cifar10 else "fine_label_names.txt")
    return replace(Content.of_arrays(images, labels), class_names=_names_in(names))


def _names_in(path: Path) -> list[str] | None:
    if not path.is_file():
        return None
    with reading(path, "list of classes"), path.open(encoding="utf-8-sig") as file:
        return file.read(_MAX_NAMES_BYTES).split() or None
