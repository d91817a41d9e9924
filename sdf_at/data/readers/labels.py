"""Turn a file's label column into class indices and names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError

_MAX_CLASSES = 100_000


def index_labels(
    columns: Mapping[str, NDArray[Any]], names: list[str] | None, leading: int = 1
) -> tuple[dict[str, Tensor], list[str]]:
    """Check each file's labels against `names`, or else the `leading` files' classes.

    `columns` is keyed by where the labels come from, for error messages, training data first.
    """
    flat = {source: _one_per_image(source, labels) for source, labels in columns.items()}
    first = np.concatenate(list(flat.values())[:leading])
    if first.dtype.kind in "US":
        names = names or sorted({str(label) for label in first})
        return {source: _look_up(source, labels, names) for source, labels in flat.items()}, names
    count = len(names) if names else int(np.clip(np.nan_to_num(first).max() + 1, 2, _MAX_CLASSES))
    for source, labels in flat.items():
        wrong = ~((labels >= 0) & (labels < count) & (labels == labels.round()))
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{source}, row {row}: the label is {labels[row]}, but classes run from 0 to "
                f"{count - 1}."
            )
    indices = {source: torch.from_numpy(labels.astype(np.int64)) for source, labels in flat.items()}
    return indices, names or [str(index) for index in range(count)]


def _one_per_image(source: str, labels: NDArray[Any]) -> NDArray[Any]:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        labels = labels.argmax(1)
    if labels.ndim != 1 or not len(labels):
        raise InputError(f"{source}: labels of shape {labels.shape} are not one class an image.")
    if labels.dtype.kind in "OS":
        return labels.astype(str)
    return labels.astype(np.int64) if labels.dtype.kind == "b" else labels


def _look_up(source: str, labels: NDArray[Any], names: list[str]) -> Tensor:
    indices = {name: index for index, name in enumerate(names)}
    unknown = {str(label) for label in labels} - indices.keys()
    if unknown:
        raise InputError(f"{source} has classes that the training data lacks: {sorted(unknown)}.")
    return torch.tensor([indices[str(label)] for label in labels])
