"""CIFAR's binary batches: rows of one or two label bytes, and then 3,072 pixels."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.arrays import MAX_WHOLE_BYTES
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in
from sdf_at.data.stores import check_limit, reading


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
    # CIFAR-100's coarse label comes before the fine one.
    row = np.dtype([("labels", "u1", (1 if is_cifar10 else 2,)), ("pixels", "u1", (3, 32, 32))])
    check_limit(path, size := path.stat().st_size, "bytes", MAX_WHOLE_BYTES)
    if size % row.itemsize or not size:
        raise InputError(
            f"{path} is not a whole number of CIFAR's rows of {row.itemsize:,} bytes. "
            "Copy or download it again."
        )
    rows = np.fromfile(path, row)
    content = Content.of_arrays(str(path), rows["pixels"], rows["labels"][:, -1])
    names = path.with_name("batches.meta.txt" if is_cifar10 else "fine_label_names.txt")
    with reading(names, "list of classes"):
        listed = names.read_text("utf-8-sig").split() if names.is_file() else []
    return replace(content, class_names=listed or None)
