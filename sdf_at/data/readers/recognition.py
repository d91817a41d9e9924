"""Recognise what a path holds, and read it."""

from dataclasses import replace
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at.data.class_order import are_among
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout
from sdf_at.data.readers.cifar_binary import find_cifar_binary
from sdf_at.data.readers.folders import find_folders
from sdf_at.data.readers.idx import find_idx
from sdf_at.data.readers.matlab import find_mat
from sdf_at.data.readers.numpy_files import find_npy, find_npz
from sdf_at.data.readers.parquet import find_parquet
from sdf_at.data.readers.picture_names import is_picture
from sdf_at.data.readers.picture_tree import listing
from sdf_at.data.readers.shards import Shard, gather
from sdf_at.data.readers.split_names import split_of
from sdf_at.data.readers.standard_sets import read_standard_set, standard_copy
from sdf_at.data.stated import NoSuchColumnError, Stated, TrainedOn
from sdf_at.data.stores import Files
from sdf_at.data.survey import settled

KINDS = (
    "parquet, npz, npy, idx or .mat files, CIFAR's binary batches, images in one folder a class or "
    "beside a table of their labels"
)
_MOST_WRAPPERS = 8


def read_splits(
    dataset: str | None, root: str | Path | None, layout: Layout, stated: Stated | None = None
) -> Splits:
    """What `root` holds, or else the named data set, with all images in one layout.

    Data that the model was trained on is read as it was then.
    """
    stated = stated or Stated()
    splits, card = _read(dataset, root, stated), stated.card
    is_pooled = stated.purpose != "resume" and stated.was_pooled(len(splits.pool or ()))
    if card and is_pooled and not are_among(splits.class_names, card.class_names):
        splits = _read(dataset, root, replace(stated, card=None))  # Only its size is the model's.
    splits = settled(
        replace(splits, cuts_by_position=_is_by_position(splits, card)), layout, stated
    )
    if len(shapes := sorted({images.shape for images in splits.all})) > 1:
        raise InputError(f"The splits of {root} have images of shapes {shapes[0]} and {shapes[1]}.")
    return splits


def _is_by_position(splits: Splits, card: TrainedOn | None) -> bool:
    if card is None or card.data is None or not card.data.by_position:
        return False
    return len(splits.pool or ()) == card.pool or are_among(splits.class_names, card.class_names)


def find_shards(root: Path, stated: Stated) -> list[Shard]:
    """What the first reader to recognise anything finds, in `root` or a lone folder inside it."""
    for _ in range(_MOST_WRAPPERS):
        shards = (
            find_parquet(root, stated)
            or _with_no_table(find_npz(root), stated)
            or find_folders(root, stated)
            or _with_no_table(
                find_idx(root) or find_cifar_binary(root) or find_npy(root) or find_mat(root),
                stated,
            )
            or find_folders(root, stated, loose=True)
        )
        inside = listing(root)[0] if root.is_dir() else []
        if shards or len(inside) != 1 or split_of(inside[0]):
            return shards
        root /= inside[0]
    return []


def _with_no_table(shards: list[Shard], stated: Stated) -> list[Shard]:
    if shards and stated.label_column is not None:
        raise NoSuchColumnError(
            f"--data.label_column is for a table, and {shards[0].source} is none."
        )
    return shards


def _read(dataset: str | None, given: str | Path | None, stated: Stated) -> Splits:
    if given is None:
        return read_standard_set(dataset, None, stated)
    root = Path(given).expanduser()
    if given == "" or not root.exists():
        raise InputError(
            f"--data.root {str(given)!r} does not exist. Correct the path, make an empty folder "
            "there to download --data.dataset into, or leave the option out."
        )
    if root.is_dir() and (copy := standard_copy(dataset, root)):
        return read_standard_set(*copy, stated)
    if root.is_file() and is_picture(root.name):
        picture = ImageSet.of(Files(root.parent, [root.name]), torch.tensor([0]))
        return Splits([], pool=picture, is_labelled=False)
    if shards := find_shards(root, stated):
        return gather(shards, stated)
    raise InputError(
        f"--data.root {given} holds no data that can be read: {KINDS}, or torchvision's copy of "
        "--data.dataset."
    )
