"""Recognise what a path holds, and read it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import survey
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout, channel_notes
from sdf_at.data.readers.cifar_binary import find_cifar_binary
from sdf_at.data.readers.folders import find_folders, is_picture
from sdf_at.data.readers.idx import find_idx
from sdf_at.data.readers.matlab import find_mat
from sdf_at.data.readers.numpy_files import find_npy, find_npz
from sdf_at.data.readers.parquet import find_parquet
from sdf_at.data.readers.shards import Shard, gather
from sdf_at.data.readers.split_names import is_clutter
from sdf_at.data.readers.standard_sets import DOWNLOADS, read_digits, read_torchvision
from sdf_at.data.stores.base import Files, Store
from sdf_at.data.stores.cache import cache_folder

_READERS = (find_parquet, find_npz, find_folders, find_idx, find_cifar_binary, find_npy, find_mat)
KINDS = "parquet, npz, npy, idx or .mat files, CIFAR's binary batches, images in one folder a class"
_HEADERS_FOR_THE_LAYOUT = 256
_HEADERS_FOR_A_CHECK = 8


def read_splits(
    dataset: str, root: str | Path | None, layout: Layout, training: bool = True
) -> Splits:
    """What `root` holds, or else the named data set, with all images in one layout.

    Pixels stay on disk, except those of a named set. Without `training`, its training split is
    left out.
    """
    splits = _read(dataset, root, training)
    notes = list(splits.notes)
    if root == "":
        notes.append("data.root is empty, so the data is read from the current folder.")
    sets = (splits.train, splits.test, splits.pool, splits.validation)
    layout = _completed(layout, next(filter(None, sets)), notes)
    train, test, pool, validation = (part and replace(part, layout=layout) for part in sets)
    if train and test and train.shape != test.shape:
        raise InputError(
            f"{root} has training images of shape {train.shape} and test images of shape "
            f"{test.shape}."
        )
    if validation and test and validation.shape != test.shape:
        notes.append(f"The validation split is left out, as its shape is {validation.shape}.")
        validation = None
    return replace(
        splits, train=train, test=test, pool=pool, validation=validation, notes=tuple(notes)
    )


def find_shards(root: Path) -> list[Shard]:
    """What the first reader to recognise anything finds."""
    return next(filter(None, (find(root) for find in _READERS)), [])


def _completed(layout: Layout, images: ImageSet, notes: list[str]) -> Layout:
    """Encoded images get their commonest size, and one channel if all are grey."""
    if images.stored_shape is not None or not isinstance(images.pixels, Store):
        notes += channel_notes((images.stored_shape or images.shape)[0], layout)
        return layout
    count = len(images.pixels)
    rows = np.arange(0, count, max(1, count // _HEADERS_FOR_THE_LAYOUT))
    if layout.size and layout.channels:
        rows = np.arange(min(count, _HEADERS_FOR_A_CHECK))
    chunks = images.pixels.scan(rows)
    sizes, channels = survey(item for chunk in chunks if isinstance(chunk, list) for item in chunk)
    size = layout.size or sizes.most_common(1)[0][0]
    notes += channel_notes(channels, layout)
    if layout.size is None and len(sizes) > 1:
        notes.append(
            f"The images differ in size, and are brought to the commonest, {size[0]} x {size[1]}. "
            "Set data.image_size for another."
        )
    return replace(layout, size=size, channels=layout.channels or channels)


def _read(dataset: str, given: str | Path | None, training: bool) -> Splits:
    if given is None and dataset == "digits":
        return read_digits()
    if given is None:
        if dataset not in DOWNLOADS:  # A model's card may name any.
            raise InputError(f"No standard data set is named {dataset}. Give --data.root.")
        return read_torchvision(dataset, cache_folder(), training)
    root = Path(given).expanduser()
    if not root.exists():
        raise InputError(
            f"--data.root {given} does not exist. Correct the path, make an empty folder there to "
            f"download {dataset} into, or leave the option out."
        )
    if dataset in DOWNLOADS and root.is_dir():
        folder = DOWNLOADS[dataset].folder
        if root.name == folder and _is_torchvision_folder(root):
            root = root.resolve().parent
        empty = all(is_clutter(path.name) for path in root.iterdir())
        packed = dataset.startswith("cifar") and any(root.glob("cifar-*-python.tar.gz"))
        if empty or packed or _is_torchvision_folder(root / folder):
            return read_torchvision(dataset, root, training)
    if root.is_file() and is_picture(root.name):
        picture = ImageSet.of(Files(root.parent, [root.name]), torch.tensor([0]))
        return Splits([], pool=picture, is_labelled=False)
    if shards := find_shards(root):
        return gather(shards)
    raise InputError(
        f"--data.root {given} holds no data that can be read: {KINDS}, or torchvision's copy of "
        f"--data.dataset {dataset}."
    )


def _is_torchvision_folder(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ("batches.meta", "meta", "raw"))
