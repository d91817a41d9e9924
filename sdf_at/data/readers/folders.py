"""Images in one folder a class, with or without `train` and `test` folders above them."""

import os
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import Encoded
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.split_names import by_split, is_clutter

_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
_SUFFIXES |= {".ppm", ".pgm", ".pbm"}
_MAX_NUMBERED_CLASS = 100_000


def read_folders(root: Path) -> Splits | None:
    if not root.is_dir():
        return None
    # "train" is also a vehicle: a split's folder holds class folders, not images.
    groups = by_split((f for f in _subfolders(root) if _subfolders(f)), lambda folder: folder.name)
    folders = {split: group[0] for split, group in groups.items()} or {"pool": root}
    files = {split: _files_by_class(folder) for split, folder in folders.items()}
    if not any(files.values()):
        return None
    for split, found in files.items():
        if not found:
            raise InputError(f"{folders[split]} has no class folders with images in them.")
    if len(files) == 2 and (unshared := files["train"].keys() ^ files["test"].keys()):
        raise InputError(
            f"{folders['train']} and {folders['test']} have different classes: "
            f"{sorted(unshared)[:10]} have images in only one of them."
        )
    indices = _class_indices(list(next(iter(files.values()))))
    sets = {
        split: ImageSet.of(
            [Encoded(path) for paths in found.values() for path in paths],
            torch.tensor([indices[name] for name, paths in found.items() for _ in paths]),
        )
        for split, found in files.items()
    }
    names = {index: name for name, index in indices.items()}
    class_names = [names.get(index, str(index)) for index in range(max(names) + 1)]
    return Splits(class_names, **sets)


def _class_indices(names: list[str]) -> dict[str, int]:
    """Folders named by numbers are those classes. Others are numbered in sorted order."""
    if all(name.isdecimal() and int(name) < _MAX_NUMBERED_CLASS for name in names):
        numbers = {name: int(name) for name in names}
        if len(set(numbers.values())) == len(names):
            return numbers
    return {name: index for index, name in enumerate(names)}


def _subfolders(folder: Path) -> list[Path]:
    children = (Path(entry) for entry in os.scandir(folder) if entry.is_dir())
    return sorted(child for child in children if not is_clutter(child))


def _files_by_class(folder: Path) -> dict[str, list[str]]:
    found = {child.name: _images_under(child) for child in _subfolders(folder)}
    return {name: paths for name, paths in found.items() if paths}


def _images_under(folder: Path) -> list[str]:
    here = (path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    paths = sorted(str(path) for path in here if not is_clutter(path))
    return paths + [path for child in _subfolders(folder) for path in _images_under(child)]
