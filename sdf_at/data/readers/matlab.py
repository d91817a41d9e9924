"""SVHN's .mat files: `X` of shape (H, W, C, N), and `y`, in which 10 stands for the digit 0."""

import io
import math
import struct
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.arrays import MAX_WHOLE_BYTES
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import files_in, some_of
from sdf_at.data.stores import check_limit, reading

_SVHN_IMAGE, _SVHN_ZERO = (32, 32, 3), 10
_NUMPY_TYPES = {"double": "float64", "single": "float32", "logical": "bool"}
# From MathWorks' description of the MAT-file format, version 5.
_HEADER_BYTES, _BYTES_BEFORE_THE_VALUES = 128, 4096
_COMPRESSED, _NUMBER_TYPES, _COMPLEX_FLAG = 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, 0x800


def find_mat(root: Path) -> list[Shard]:
    paths = files_in(root, r".*\.mat")
    return [Shard(path.stem, str(path), partial(_content, path)) for path in paths]


def _content(path: Path) -> Content:
    from scipy.io import loadmat, whosmat

    with reading(path, ".mat file of version 7 or lower"):
        variables = {name: (shape, kind) for name, shape, kind in whosmat(str(path))}
        shape, kind = variables.get("X", ((), ""))
        if len(shape) not in (3, 4):
            raise InputError(
                f"{path} holds {some_of(variables) or 'nothing'}. It needs images X of shape "
                "(H, W, C, N) and labels y, as SVHN's cropped digits have."
            )
        size = math.prod(shape) * np.dtype(_NUMPY_TYPES.get(kind, kind)).itemsize
        check_limit(path, size, "bytes in column order", MAX_WHOLE_BYTES, "Save it with np.savez.")
        _check_value_types(path)
        arrays = loadmat(str(path), variable_names=["X", "y"])
    images = np.moveaxis(arrays["X"], -1, 0)
    labels = arrays["y"].ravel() if "y" in arrays else None
    is_svhn = labels is not None and images.shape[1:] == _SVHN_IMAGE and labels.dtype.kind in "iuf"
    if labels is None or not is_svhn or labels.min() < 1 or labels.max() != _SVHN_ZERO:
        return Content.of_arrays(str(path), images, labels)
    content = Content.of_arrays(str(path), images, labels % _SVHN_ZERO)
    names = [str(digit) for digit in range(_SVHN_ZERO)]
    return replace(content, class_names=names, notes=["The label 10 is the digit 0, as in SVHN."])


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
