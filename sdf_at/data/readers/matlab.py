"""SVHN's .mat files: `X` of shape (H, W, C, N), and `y`, in which 10 stands for the digit 0."""

import io
import struct
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError
from sdf_at.data.readers.labels import Labels
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, some_of
from sdf_at.data.stores.array_files import WholeArray
from sdf_at.data.stores.base import reading

_SVHN_IMAGE, _SVHN_ZERO = (32, 32, 3), 10
_NUMPY_TYPES = {"double": "float64", "single": "float32", "logical": "bool"}
# From MathWorks' description of the MAT-file format, version 5.
_HEADER_BYTES, _BYTES_BEFORE_THE_VALUES = 128, 4096
_COMPRESSED, _NUMBER_TYPES, _COMPLEX_FLAG = 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, 0x800


def find_mat(root: Path) -> list[Shard]:
    paths = files_in(root, r".*\.mat")
    return [Shard(path.stem, str(path), partial(_content, path)) for path in paths]


def _content(path: Path) -> Content:
    from scipy.io import whosmat

    with reading(path, ".mat file of version 7 or lower"):
        variables = {name: (shape, kind) for name, shape, kind in whosmat(str(path))}
        if "X" not in variables or len(variables["X"][0]) not in (3, 4):
            raise InputError(
                f"{path} holds {some_of(variables) or 'nothing'}. It needs images X of shape "
                "(H, W, C, N) and labels y, as SVHN's cropped digits have."
            )
        _check_value_types(path)
        images = _array(path, "X", *variables["X"])
        labels = _array(path, "y", *variables["y"]) if "y" in variables else None
    content = Content.of_arrays(images, labels)
    if content.labels is None or images.shape[1:] != _SVHN_IMAGE:
        return content
    found = content.labels()
    if found.codes.min() < 1 or found.codes.max() != _SVHN_ZERO:
        return content
    digits = Labels(found.source, found.codes % _SVHN_ZERO)
    note = "The label 10 is read as the digit 0, as in SVHN."
    names = [str(digit) for digit in range(_SVHN_ZERO)]
    return replace(content, labels=lambda: digits, class_names=names, notes=[*content.notes, note])


def _check_value_types(path: Path) -> None:
    """SciPy trusts the type that a variable's values claim, and a wrong one crashes Python."""
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while header := file.read(tag.size):
            kind, size = tag.unpack(header)
            end, start = file.tell() + size, file.read(_BYTES_BEFORE_THE_VALUES)
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, _BYTES_BEFORE_THE_VALUES)[tag.size :]
            variable = io.BytesIO(start)
            flags = tag.unpack(variable.read(2 * tag.size)[tag.size :])[0]
            _shape, (_, name) = _element(variable, tag), _element(variable, tag)
            is_real = not flags & _COMPLEX_FLAG
            if name in (b"X", b"y") and not (
                is_real and _element(variable, tag)[0] in _NUMBER_TYPES
            ):
                raise ValueError(f"{name.decode()} does not hold real numbers")
            file.seek(end)


def _element(stream: io.BytesIO, tag: struct.Struct) -> tuple[int, bytes]:
    """The next element's type and content. Up to four bytes may sit in the tag itself."""
    kind, size = tag.unpack(header := stream.read(tag.size))
    if small_size := kind >> 16:
        return kind & 0xFFFF, header[4 : 4 + small_size]
    return kind, stream.read(size + -size % tag.size)[:size]


def _array(path: Path, name: str, shape: tuple[int, ...], kind: str) -> WholeArray:
    rows_first = (shape[-1], *shape[:-1]) if name == "X" else (int(np.prod(shape)),)
    dtype = np.dtype(_NUMPY_TYPES.get(kind, kind))
    return WholeArray(path, name, rows_first, dtype, partial(_load, path, name))


def _load(path: Path, name: str) -> NDArray[Any]:
    from scipy.io import loadmat

    return np.moveaxis(loadmat(str(path), variable_names=[name])[name], -1, 0)
