"""npz and npy files, whose arrays' names say which are images and which their labels."""

import re
import struct
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.arrays import CHUNK_BYTES, MAX_WHOLE_BYTES, Array, ArrayFile
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, some_of, split_of, words_of
from sdf_at.data.stores import check_limit, reading

_IMAGE_WORDS = {"x", "image", "images", "img", "imgs", "data"}
_LABEL_WORDS = {"y", "label", "labels", "target", "targets"}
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
    paired = {name for pair in pairs for name in pair}
    marks = [name for name in members.keys() - paired if split_of(name) or "split" in name.lower()]
    if marks and not any(split_of(name) for name in (path.stem, *filter(None, paired))):
        raise InputError(
            f"{path} seems to mark its splits in {some_of(sorted(marks))}. Store each split's own "
            "arrays, as x_train, y_train, x_test and y_test."
        )
    return [
        Shard(
            images if words_of(images) - _IMAGE_WORDS else path.stem,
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
    source = f"{path} ({images.removesuffix('.npy')})"
    return Content.of_arrays(
        source, _member(path, images), _member(path, labels) if labels else None
    )


def _npy_content(images: Path, labels: Path | None) -> Content:
    content = Content.of_arrays(str(images), npy_file(images), npy_file(labels) if labels else None)
    is_shared = labels is not None and labels.stem.lower() == "labels"
    if content.labels is None or not is_shared or len(content.pixels) % SEVERITIES:
        return content
    # CIFAR-10-C's severities are shuffled together, or the first images would be the mildest.
    blocks = content.labels().codes.reshape(SEVERITIES, -1)
    return replace(content, shuffled=bool((blocks == blocks[0]).all()))


def npy_file(path: Path) -> Array:
    with reading(path, "npy file"), path.open("rb") as file:
        return _array(path, str(path), file, path.stat().st_size)


def _member(path: Path, name: str) -> Array:
    with reading(path, "npz file"), zipfile.ZipFile(path) as archive, archive.open(name) as member:
        entry = archive.getinfo(name)
        array = _array(path, f"{path} ({name.removesuffix('.npy')})", member, entry.file_size)
        while entry.file_size <= _MAX_BYTES_TO_VERIFY and member.read(CHUNK_BYTES):
            pass  # At the end, zipfile compares the checksum.
        if not isinstance(array, ArrayFile):
            return array
        if entry.compress_type != zipfile.ZIP_STORED:
            return replace(array, is_packed=True, member=name)
        with path.open("rb") as file:
            file.seek(entry.header_offset)
            fields = sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))
            return replace(array, offset=file.tell() + fields + array.offset)


def _array(path: Path, source: str, stream: IO[bytes], size: int) -> Array:
    """One in column order is read whole."""
    formats = np.lib.format
    is_first_version = formats.read_magic(stream) == (1, 0)
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, is_in_column_order, dtype = read(stream)
    array = ArrayFile(path, stream.tell(), shape, dtype)
    array.check(source, size - array.offset)
    if not is_in_column_order:
        return array
    cure = "Save it with np.savez and np.ascontiguousarray."
    check_limit(source, array.nbytes, "bytes in column order", MAX_WHOLE_BYTES, cure)
    stream.seek(0)
    return formats.read_array(stream)
