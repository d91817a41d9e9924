"""Recognise what a path holds, and read it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median_low

import numpy as np
import torch

from sdf_at._core.data_fingerprint import TrainedOn
from sdf_at._core.errors import InputError
from sdf_at.data.class_order import are_among
from sdf_at.data.decoding import Survey, survey
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout, channel_notes
from sdf_at.data.readers.cifar_binary import find_cifar_binary
from sdf_at.data.readers.folders import find_folders
from sdf_at.data.readers.idx import find_idx
from sdf_at.data.readers.matlab import find_mat
from sdf_at.data.readers.numpy_files import find_npy, find_npz
from sdf_at.data.readers.parquet import find_parquet
from sdf_at.data.readers.picture_names import is_picture
from sdf_at.data.readers.picture_tree import listing
from sdf_at.data.readers.shards import Shard, gather
from sdf_at.data.readers.split_names import is_clutter, split_of
from sdf_at.data.readers.standard_sets import DOWNLOADS, read_digits, read_torchvision
from sdf_at.data.stores.base import Files, Rows, Store
from sdf_at.data.stores.cache import cache_folder

KINDS = (
    "parquet, npz, npy, idx or .mat files, CIFAR's binary batches, images in one folder a class or "
    "beside a table of their labels"
)
_HEADERS_FOR_THE_LAYOUT = 256
_HEADERS_FOR_A_CHECK = 8
_MOST_WRAPPERS = 8


def read_splits(
    dataset: str,
    root: str | Path | None,
    layout: Layout,
    training: bool = True,
    label_column: str | None = None,
    card: TrainedOn | None = None,
) -> Splits:
    """What `root` holds, or else the named data set, with all images in one layout.

    Pixels stay on disk, except those of a named set. Without `training`, its training split is
    left out. Data that `card`'s model was trained on is read as it was then.
    """
    splits = _read(dataset, root, training, label_column)
    if label_column is not None and not any(isinstance(one.pixels, Files) for one in splits.all):
        raise InputError("--data.label_column is for a table of labels beside picture files.")
    if card is not None and _was_cut_by_position(splits, card):
        splits, layout = replace(splits, cuts_by_position=True), replace(layout, full_16_bits=True)
    notes = list(splits.notes)
    if root == "":
        notes.append("data.root is empty, so the data is read from the current folder.")
    sets = (splits.train, splits.test, splits.pool, splits.validation)
    layout = _completed(layout, splits.all[0], notes, splits.cuts_by_position)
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


def _was_cut_by_position(splits: Splits, card: TrainedOn) -> bool:
    if card.data is None or not card.data.by_position:
        return False
    is_same_pool = splits.pool is not None and len(splits.pool) == card.pool
    return is_same_pool or are_among(splits.class_names, card.class_names)


def find_shards(root: Path, label_column: str | None = None) -> list[Shard]:
    """What the first reader to recognise anything finds, in `root` or a lone folder inside it."""
    folders = partial(find_folders, label_column=label_column)
    readers = (find_parquet, find_npz, folders, find_idx, find_cifar_binary, find_npy, find_mat)
    for _ in range(_MOST_WRAPPERS):
        for find in (*readers, partial(folders, loose=True)):
            if shards := find(root):
                return shards
        inside = listing(root)[0] if root.is_dir() else []
        if len(inside) != 1 or split_of(inside[0]):
            break
        root /= inside[0]
    return []


def _completed(layout: Layout, images: ImageSet, notes: list[str], as_before: bool) -> Layout:
    """Encoded images get one size, and one channel if all are grey.

    `as_before` keeps to the commonest size, however rare, which older models were trained at.
    """
    store = images.pixels
    if images.stored_shape is not None or not isinstance(store, Store):
        notes += channel_notes((images.stored_shape or images.shape)[0], layout)
        return layout

    def survey_of(rows: Rows) -> Survey:
        chunks = (chunk for chunk in store.scan(rows) if isinstance(chunk, list))
        return survey((item for chunk in chunks for item in chunk), layout.exif_rotation)

    spread = np.arange(0, len(store), max(1, len(store) // _HEADERS_FOR_THE_LAYOUT))
    first = np.arange(min(len(store), _HEADERS_FOR_A_CHECK))
    is_settled = layout.size and layout.channels and not (seen := survey_of(first)).whites
    sizes, channels, whites = seen if is_settled else survey_of(spread)
    notes += channel_notes(channels, layout)
    if not layout.full_16_bits and (least := min(whites, default=2**16)) < 2**16 - 1:
        bits = (least if least == 2**8 - 1 else max(whites)).bit_length()
        notes.append(
            f"16-bit pictures such as {whites[least]} have no value above {least:,}, and are read "
            f"as holding {bits} bits."
        )
    (size, count), why = sizes.most_common(1)[0], "the commonest"
    if 2 * count <= sizes.total() and not as_before:
        side = median_low(min(size) for size in sizes.elements())
        size, why = (side, side), "a square of the median short side"
    if layout.size is None and len(sizes) > 1:
        notes.append(
            f"The images differ in size, and are brought to {why}, {size[0]} x {size[1]}. "
            "Set data.image_size for another."
        )
    channels = layout.channels or channels
    return replace(
        layout, size=layout.size or size, channels=channels, white=max(whites, default=None)
    )


def _read(
    dataset: str, given: str | Path | None, training: bool, label_column: str | None
) -> Splits:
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
    if shards := find_shards(root, label_column):
        return gather(shards)
    raise InputError(
        f"--data.root {given} holds no data that can be read: {KINDS}, or torchvision's copy of "
        f"--data.dataset {dataset}."
    )


def _is_torchvision_folder(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ("batches.meta", "meta", "raw"))
