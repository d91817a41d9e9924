"""Recognise what a path holds, and read it."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import complete
from sdf_at.data.image_set import Splits
from sdf_at.data.layout import Layout
from sdf_at.data.readers.arrays import read_npz
from sdf_at.data.readers.folders import read_folders
from sdf_at.data.readers.parquet import read_parquet
from sdf_at.data.readers.split_names import is_clutter
from sdf_at.data.readers.standard_sets import DOWNLOADS, cache_folder, read_digits, read_torchvision


def read_splits(dataset: str, root: str | Path | None, layout: Layout) -> Splits:
    """What `root` holds, or else the named data set, with all images in one layout."""
    splits = _read(dataset, root)
    first = splits.train or splits.test or splits.pool
    if first is not None and not isinstance(first.pixels, Tensor):
        layout = complete(layout, first.pixels)
    train, test, pool = (
        part and replace(part, layout=layout) for part in (splits.train, splits.test, splits.pool)
    )
    if train and test and train[0][0].shape != test[0][0].shape:
        raise InputError(
            f"{root} has training images of shape {tuple(train[0][0].shape)} and test images of "
            f"shape {tuple(test[0][0].shape)}."
        )
    return Splits(splits.class_names, train, test, pool)


def _read(dataset: str, given: str | Path | None) -> Splits:
    if given is None:
        return read_digits() if dataset == "digits" else read_torchvision(dataset, cache_folder())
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
        empty = all(is_clutter(path) for path in root.iterdir())
        packed = dataset.startswith("cifar") and any(root.glob("cifar-*-python.tar.gz"))
        if empty or packed or _is_torchvision_folder(root / folder):
            return read_torchvision(dataset, root)
    for reader in (read_parquet, read_npz, read_folders):
        if (splits := reader(root)) is not None:
            return splits
    raise InputError(
        f"--data.root {given} holds no data that can be read: parquet or npz files, images in "
        f"one folder a class, or torchvision's copy of --data.dataset {dataset}."
    )


def _is_torchvision_folder(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ("batches.meta", "meta", "raw"))
