"""Images in one folder a class, with or without folders for the splits above them."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.readers.labels import MAX_CLASSES, Labels
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import is_clutter, some_of, split_of
from sdf_at.data.stores.base import Files, reading

_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
_SUFFIXES |= {".ppm", ".pgm", ".pbm"}
_ANNOTATIONS = "val_annotations.txt"  # Tiny ImageNet's: a file's name and class on each line.
_NO_CLASS = {"images", "image", "img", "imgs", "unknown", "unlabeled", "unlabelled"}
_NO_CLASS |= {"train", "val", "test"}


def is_picture(name: str) -> bool:
    return name[name.rfind(".") :].lower() in _SUFFIXES


def find_folders(root: Path) -> list[Shard]:
    if not root.is_dir():
        return []
    children = [root / name for name in _listing(root)[0]]
    if not any(map(_has_images, children)):
        return []
    # "train" is also a vehicle: a split's folder holds class folders, not images.
    if not any(split_of(child.name) and _listing(child)[0] for child in children):
        return [Shard("", str(root), partial(_content, root))]
    shards: dict[str, Shard] = {}
    for child in sorted(children, key=lambda child: not _listing(child)[0]):
        split = split_of(child.name)
        if split is None and not _has_images(child):
            continue
        shard = Shard(child.name, str(child), partial(_content, child))
        if shards.setdefault(split or str(child), shard) is not shard:  # The first one is used.
            shards[str(child)] = Shard("", shard.source, shard.open)
    return list(shards.values())


def _content(folder: Path) -> Content:
    if (folder / _ANNOTATIONS).is_file() and _listing(folder)[0] == ["images"]:
        by_class = _annotated(folder)
    else:
        found = {name: list(_images_under(folder, name)) for name in _listing(folder)[0]}
        by_class = {name: paths for name, paths in found.items() if paths}
    pixels = Files(folder, [path for paths in by_class.values() for path in paths])
    words = list(by_class)
    if all(word.lower() in _NO_CLASS for word in words):
        return Content(pixels, None)
    codes = np.repeat(np.arange(len(words)), [len(paths) for paths in by_class.values()])
    labels, names, notes = Labels(str(folder), codes, words), _numbered(words), []
    if names and sorted(words) != sorted(words, key=int):
        notes.append(
            "The class folders are named by numbers, which are taken as the class indices. "
            "torchvision's ImageFolder would put them in another order: 1, 10, 2."
        )
    if empty := some_of(sorted(set(_listing(folder)[0]) - set(words) - _NO_CLASS)):
        notes.append(f"These folders in {folder} hold no images, and are left out: {empty}.")
    return Content(pixels, lambda: labels, names, notes)


def _numbered(words: list[str]) -> list[str] | None:
    """Folders named by numbers are those classes. Others are numbered in sorted order."""
    if not all(word.isdecimal() and int(word) < MAX_CLASSES for word in words):
        return None
    names = {int(word): word for word in words}
    if len(names) < len(words):
        return None
    return [names.get(index, str(index)) for index in range(max(names) + 1)]


def _annotated(folder: Path) -> dict[str, list[str]]:
    by_class: dict[str, list[str]] = {}
    with reading(folder / _ANNOTATIONS, "list of images and their classes"):
        lines = (folder / _ANNOTATIONS).read_text(encoding="utf-8-sig").splitlines()
        present = set(_listing(folder / "images")[1])
        for name, label, *_ in (line.split() for line in lines if line.strip()):
            if name not in present:
                raise InputError(f"{folder / _ANNOTATIONS} names {name}, which is not in images/.")
            by_class.setdefault(label, []).append(f"images/{name}")
    return dict(sorted(by_class.items()))


def _listing(folder: Path) -> tuple[list[str], list[str]]:
    """The sorted names of its folders, and of its images."""
    with reading(folder, "folder"), os.scandir(folder) as found:
        entries = [(entry.name, entry.is_dir()) for entry in found if not is_clutter(entry.name)]
    folders = sorted(name for name, is_folder in entries if is_folder)
    return folders, sorted(
        name for name, is_folder in entries if not is_folder and is_picture(name)
    )


def _images_under(root: Path, relative: str) -> Iterator[str]:
    folders, images = _listing(root / relative)
    yield from (f"{relative}/{name}" for name in images)
    for name in folders:
        yield from _images_under(root, f"{relative}/{name}")


def _has_images(folder: Path) -> bool:
    return next(_images_under(folder.parent, folder.name), None) is not None
