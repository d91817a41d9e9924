"""npz and npy files, whose arrays' names say which are images and which their labels."""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, some_of, split_of, words_of
from sdf_at.data.stores.array_files import Array, PackedArray, PlainArray, WholeArray
from sdf_at.data.stores.base import CHUNK_BYTES, reading

_IMAGE_WORDS = {"x", "image", "images", "img", "imgs", "data"}
_LABEL_WORDS = {"y", "label", "labels", "target", "targets"}
_MAX_HEADER_BYTES = 2**14
_MAX_BYTES_TO_VERIFY = 2**26
_ZIP_ENTRY = struct.Struct("<26xHH")  # It ends with the lengths of the two fields that follow it.
SEVERITIES = 5


def find_npz(root: Path) -> list[Shard]:
    """`x_train`, `y_train`, `x_test` and `y_test` in one file, or a file for each split."""
    paths = files_in(root, r".*\.npz")
    return [shard for path in paths for shard in _shards_in(path)]


def find_npy(root: Path) -> list[Shard]:
    """Pairs such as `x_test.npy` and `y_test.npy`, or many files that share one `labels.npy`."""
    wanted = files_in(root, r".*\.npy")
    if not wanted:
        return []
    paths = {path.stem: path for path in files_in(wanted[0].parent, r".*\.npy")}
    pairs = {images: labels for images, labels in _pairs(paths) if labels}
    label_files = [name for name in paths if _tokens(name) & _LABEL_WORDS]
    shared = label_files[0] if len(label_files) == 1 else None
    shards = []
    for path in wanted:
        if path.stem in label_files:
            continue
        labels = pairs.get(path.stem)
        if labels is None and shared and split_of(shared) in (None, split_of(path.stem)):
            labels = None if root.is_dir() and pairs else shared
        content = partial(_npy_content, path, paths[labels] if labels else None)
        if labels or root.is_file() or _tokens(path.stem) & _IMAGE_WORDS:
            shards.append(Shard(path.stem, str(path), content))
    return shards


def _shards_in(path: Path) -> list[Shard]:
    with reading(path, "npz file"), zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
    if list(members) == ["arr_0", "arr_1"]:
        members = {"x": members["arr_0"], "y": members["arr_1"]}
    pairs = list(_pairs(members))
    has_labels = any(labels for _, labels in pairs)
    if not has_labels and not (pairs and split_of(path.stem) in ("test", "validation")):
        raise InputError(
            f"{path} holds {some_of(members) or 'no arrays'}. Name its arrays x_train, y_train, "
            "x_test and y_test, or images and labels."
        )
    return [
        Shard(
            images if words_of(images) - _IMAGE_WORDS - {""} else path.stem,
            f"{path} ({images})",
            partial(_npz_content, path, members[images], members[labels] if labels else None),
        )
        for images, labels in pairs
        if labels or split_of(images) or not has_labels
    ]


def _tokens(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+|\d+", name.lower()))


def _pairs(names: Mapping[str, object]) -> Iterator[tuple[str, str | None]]:
    """Each name of images, with the name of labels that has the same other words."""
    label_names = [name for name in names if _tokens(name) & _LABEL_WORDS]
    labels = {frozenset(_tokens(name) - _LABEL_WORDS): name for name in label_names}
    for name in names:
        if name not in label_names and _tokens(name) & _IMAGE_WORDS:
            yield name, labels.get(frozenset(_tokens(name) - _IMAGE_WORDS))


def _npz_content(path: Path, images: str, labels: str | None) -> Content:
    return Content.of_arrays(_member(path, images), _member(path, labels) if labels else None)


def _npy_content(images: Path, labels: Path | None) -> Content:
    content = Content.of_arrays(npy_file(images), npy_file(labels) if labels else None)
    if content.labels is None or labels is None or labels.stem.lower() != "labels":
        return content
    if len(content.pixels) % SEVERITIES:
        return content
    blocks = content.labels().codes.reshape(SEVERITIES, -1)
    if (blocks != blocks[0]).any():
        return content
    note = (
        f"{images} is taken to hold five severities of a corruption, as CIFAR-10-C does. They are "
        "shuffled together, so that the first images are not just the mildest."
    )
    return replace(content, shuffled=True, notes=[*content.notes, note])


def npy_file(path: Path) -> Array:
    with reading(path, "npy file"), path.open("rb") as file:
        return _array(path, None, file, path.stat().st_size, partial(PlainArray, path, None))


def _member(path: Path, name: str) -> Array:
    with reading(path, "npz file"), zipfile.ZipFile(path) as archive, archive.open(name) as member:
        entry = archive.getinfo(name)
        kind: Callable[..., Array] = partial(PackedArray, path, name)
        if entry.compress_type == zipfile.ZIP_STORED:
            kind = partial(_stored_member, path, entry)
        array = _array(path, name, member, entry.file_size, kind)
        while entry.file_size <= _MAX_BYTES_TO_VERIFY and member.read(CHUNK_BYTES):
            pass  # At the end, zipfile compares the checksum.
        return array


def _stored_member(
    path: Path, entry: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int
) -> PlainArray:
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        fields = sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))
    start = entry.header_offset + _ZIP_ENTRY.size + fields
    return PlainArray(path, entry.filename, shape, dtype, start + offset)


def _array(
    path: Path, name: str | None, stream: IO[bytes], size: int, kind: Callable[..., Array]
) -> Array:
    """`kind` makes an array in row order from its shape, type and the length of its header."""
    header = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    formats = np.lib.format
    is_first_version = formats.read_magic(header) == (1, 0)
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, is_in_column_order, dtype = read(header)
    if is_in_column_order:
        array: Array = WholeArray(path, name, shape, dtype, partial(_load_whole, path, name))
    else:
        array = kind(shape, dtype, header.tell())
    if header.tell() + array.nbytes > size:
        raise array.cut_short()
    return array


def _load_whole(path: Path, name: str | None) -> NDArray[Any]:
    if name is None:
        return np.load(path, mmap_mode="r")
    with np.load(path) as archive:
        return archive[name]
