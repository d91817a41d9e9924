"""npz files: `x_train`, `y_train`, `x_test`, `y_test` in one, or a file for each split."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.labels import index_labels
from sdf_at.data.readers.split_names import by_split, is_clutter, words_of

_IMAGE_WORDS = {"x", "image", "images", "img", "imgs", "data"}
_LABEL_WORDS = {"y", "label", "labels", "target", "targets"}
_CHANNEL_COUNTS = (1, 3, 4)

_Pair = tuple[str, str, NDArray[Any], NDArray[Any]]  # split's name, source, images, labels


def read_npz(root: Path) -> Splits | None:
    candidates = [root] if root.is_file() else sorted(root.iterdir())
    paths = [path for path in candidates if path.suffix.lower() == ".npz" and not is_clutter(path)]
    if not paths:
        return None
    pairs = [pair for path in paths for pair in _pairs_in(path)]
    groups = by_split(pairs, lambda pair: pair[0]) or {"pool": pairs}
    for group in groups.values():
        if len(group) > 1:
            raise InputError(f"Both {group[0][1]} and {group[1][1]} fit. Name one file.")
    chosen = {split: group[0] for split, group in groups.items()}
    labels, names = index_labels({pair[1]: pair[3] for pair in chosen.values()}, None)
    sets = {}
    for split, (_, source, images, _) in chosen.items():
        if len(images) != len(labels[source]):
            raise InputError(f"{source} has {len(images)} images and {len(labels[source])} labels.")
        sets[split] = ImageSet.of(as_pixels(source, images), labels[source])
    return Splits(names, **sets)


def as_pixels(source: str, images: NDArray[Any]) -> Tensor:
    """NHW, NHWC or NCHW, on a scale to 1, 255 or 65,535, as NCHW uint8 or floats in [0, 1]."""
    if images.ndim == 3:
        images = images[:, None]
    elif images.ndim == 4 and images.shape[3] in _CHANNEL_COUNTS and images.shape[1] not in (1, 3):
        images = images.transpose(0, 3, 1, 2)
    if images.ndim != 4 or images.shape[1] not in _CHANNEL_COUNTS:
        raise InputError(f"{source}: images are NHW, NHWC or NCHW with 1, 3 or 4 channels.")
    images = images[:, :3]
    if images.dtype == np.uint8:
        return torch.from_numpy(np.ascontiguousarray(images))
    lowest, highest = float(images.min()), float(images.max())
    full = 65535 if images.dtype == np.uint16 and highest > 255 else 255 if highest > 1 else 1
    # Fractions a little above 1 are more likely scaled wrongly than all but black.
    if not (lowest >= 0 and highest <= full) or (1 < highest < 16 and (images % 1).any()):
        raise InputError(
            f"{source}: pixels run from {lowest:.3g} to {highest:.3g}. Store them from 0 to 1 or "
            "0 to 255, not normalised: the model does that."
        )
    return torch.from_numpy(np.ascontiguousarray(images, dtype=np.float32)) / full


def _pairs_in(path: Path) -> list[_Pair]:
    try:
        with np.load(path) as file:
            arrays = {key: file[key] for key in file.files}
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a readable npz file of plain arrays.") from error
    if list(arrays) == ["arr_0", "arr_1"]:
        arrays = {"x": arrays["arr_0"], "y": arrays["arr_1"]}
    pairs = []
    for image_key in (key for key in arrays if words_of(key) & _IMAGE_WORDS):
        split = words_of(image_key) - _IMAGE_WORDS
        for key, labels in arrays.items():
            if words_of(key) & _LABEL_WORDS and words_of(key) - _LABEL_WORDS == split:
                name = " ".join(split) or path.stem
                pairs.append((name, f"{path} ({image_key}, {key})", arrays[image_key], labels))
    if not pairs:
        raise InputError(
            f"{path} holds {list(arrays)}. Name its arrays x_train, y_train, x_test and y_test, "
            "or images and labels."
        )
    return pairs
