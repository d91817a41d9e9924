"""SVHN's .mat files: `X` of shape (H, W, C, N), and `y`, in which 10 stands for the digit 0."""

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


def _array(path: Path, name: str, shape: tuple[int, ...], kind: str) -> WholeArray:
    rows_first = (shape[-1], *shape[:-1]) if name == "X" else (int(np.prod(shape)),)
    dtype = np.dtype(_NUMPY_TYPES.get(kind, kind))
    return WholeArray(path, name, rows_first, dtype, partial(_load, path, name))


def _load(path: Path, name: str) -> NDArray[Any]:
    from scipy.io import loadmat

    return np.moveaxis(loadmat(str(path), variable_names=[name])[name], -1, 0)
