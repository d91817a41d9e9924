"""MNIST's idx files, such as `t10k-images-idx3-ubyte`, with or without gzip."""

import gzip
import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at.data.arrays import ArrayFile
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in
from sdf_at.data.stores import reading

_IMAGES = r"(.*)images[-._]?idx\d.*"
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_GZIP_MAGIC, _MOST_GZIP_SHRINKS = b"\x1f\x8b", 1032


def find_idx(root: Path) -> list[Shard]:
    shards: dict[Path, Shard] = {}
    for path in files_in(root, _IMAGES, depth=2):  # An unpacked copy sorts before its .gz.
        prefix = re.sub(_IMAGES, r"\1", path.name, flags=re.IGNORECASE)
        labels = files_in(path.parent, rf"{re.escape(prefix)}labels[-._]?idx\d.*")
        content = partial(_content, path, labels[0] if labels else None)
        name = prefix.lower().replace("t10k", "test")
        shards.setdefault(path.parent / f"{prefix}images", Shard(name, str(path), content))
    return list(shards.values())


def _content(images: Path, labels: Path | None) -> Content:
    return Content.of_arrays(str(images), _array(images), _array(labels) if labels else None)


def _array(path: Path) -> ArrayFile:
    with reading(path, "idx file"):
        with path.open("rb") as file:
            is_packed = file.read(2) == _GZIP_MAGIC
        with gzip.open(path) if is_packed else path.open("rb") as stream:
            zero, kind, dimensions = struct.unpack(">HBB", stream.read(4))
            if zero or kind not in _TYPES:
                raise ValueError("it does not start as one")
            shape = struct.unpack(f">{dimensions}I", stream.read(4 * dimensions))
            array = ArrayFile(path, stream.tell(), shape, np.dtype(_TYPES[kind]), is_packed)
    array.check(str(path), path.stat().st_size * (_MOST_GZIP_SHRINKS if is_packed else 1))
    return array
