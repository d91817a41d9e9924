"""List the pictures under a folder, and say what their folders' names make of them."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from sdf_at._core.errors import InputError
from sdf_at.data.readers.picture_names import is_picture
from sdf_at.data.readers.split_names import (
    is_clutter,
    is_split_name,
    some_of,
    split_meant_by,
    split_of,
)
from sdf_at.data.readers.text import name_as_text
from sdf_at.data.stores.base import reading

_TABLE = re.compile(r".*\.(csv|tsv|tab|txt|jsonl|ndjson|json)", re.IGNORECASE)
_NO_PICTURE = re.compile(r".*\.(db|ini|md|xml|ya?ml|html|pdf|py|zip)|readme|licen[cs]e", re.I)
_NO_CLASS = re.compile(r"images?|imgs?|pictures|photos|data|unknown|unlabell?ed|jpegimages", re.I)
_MOST_TABLES_IN_A_FOLDER = 32  # More are notes on single pictures.

Folder = tuple[str, ...]


class Place(NamedTuple):
    """The name of a picture's split folder, and of its class folder. Either may be empty."""

    group: str
    label: str


def is_table(name: str) -> bool:
    return bool(_TABLE.fullmatch(name))


def names_no_class(name: str) -> bool:
    return bool(_NO_CLASS.fullmatch(name)) or is_split_name(name)


def tables_in(folder: Path, names: list[str]) -> list[Path]:
    """Kaggle's sample_submission.csv has made-up labels."""
    tables = [
        folder / name for name in names if is_table(name) and "submission" not in name.lower()
    ]
    return tables if len(tables) <= _MOST_TABLES_IN_A_FOLDER else []


@dataclass
class PictureTree:
    """`paths` are relative to `root`, and `folders` has the numbers of each folder's own."""

    root: Path
    paths: list[str] = field(default_factory=list)
    folders: dict[Folder, range] = field(default_factory=dict)
    tables: list[Path] = field(default_factory=list)
    empty: list[Folder] = field(default_factory=list)
    unread: dict[Folder, list[str]] = field(default_factory=dict)

    @classmethod
    def under(cls, root: Path) -> Self:
        tree = cls(root)
        tree._walk((), ())
        return tree

    def _walk(self, folder: Folder, above: tuple[Path, ...]) -> None:
        path, first = self.root.joinpath(*folder), len(self.paths)
        if (real := path.resolve()) in above:  # A link that leads in a circle.
            return
        folders, files = listing(path)
        prefix = "".join(f"{name}/" for name in folder)
        self.paths += [prefix + name for name in files if is_picture(name)]
        if len(self.paths) > first:
            self.folders[folder] = range(first, len(self.paths))
        others = [name for name in files if not is_picture(name)]
        self.tables += tables_in(path, others)
        self.unread[folder] = [
            prefix + name for name in others if not (is_table(name) or _NO_PICTURE.fullmatch(name))
        ]
        for name in folders:
            self._walk((*folder, name), (*above, real))
        if len(self.paths) == first:
            self.empty.append(folder)

    def places(self, notes: list[str]) -> dict[Folder, Place]:
        """For each folder that has pictures."""
        sizes = {folder: len(numbers) for folder, numbers in self.folders.items()}
        top = 0
        while _is_wrapper(sizes, top):
            top += 1
        below = [folder[top:] for folder in sizes if len(folder) > top]
        renamed = _rare_split_folders({folder[0] for folder in below})
        groups = set(renamed) or _split_folders(below)
        inside = {
            group: {f: size for f, size in sizes.items() if f[top : top + 1] == (group,)}
            for group in groups
        }
        wrapped = [group for group in groups if _is_wrapper(inside[group], top + 1, in_split=True)]
        places, parents = {}, set[Folder]()
        for folder in sizes:
            group = folder[top] if folder[top:] and folder[top] in groups else ""
            depth = top + bool(group)
            # A test split may well hold one class only, with folders inside it.
            if group in wrapped and folder[depth:]:
                name = folder[depth]
                depth += bool(len(wrapped) == len(groups) or split_of(name) or names_no_class(name))
            label = name_as_text(folder[depth]) if folder[depth:] else ""
            places[folder] = Place(renamed.get(group, group), label)
            parents |= {folder[:depth]} if folder[depth:] else set()
        classless = {place.group for place in places.values()} - {
            group for group, label in places.values() if label and not names_no_class(label)
        }
        places = {f: Place(p.group, "") if p.group in classless else p for f, p in places.items()}
        if any(place.label for place in places.values()):
            notes += self._notes(places, parents, top)
        notes += self._unread_notes(places, parents)
        return places

    def _notes(self, places: dict[Folder, Place], parents: set[Folder], top: int) -> list[str]:
        notes = []
        empty = [f for f in self.empty if f[:-1] in parents and not names_no_class(f[-1])]
        if names := some_of(self.root.joinpath(*folder) for folder in empty):
            notes.append(f"These folders hold no images, and are left out: {names}.")
        nested = [f for f, p in places.items() if f[top + 1 :] and p.label and not p.group]
        if nested and all(is_split_name(folder[top + 1]) for folder in nested):
            notes.append(
                f"The class folders hold folders named as splits, such as {'/'.join(nested[0])}, "
                "which are pooled. To keep the splits, arrange them as train/CLASS and test/CLASS."
            )
        return notes

    def _unread_notes(self, places: dict[Folder, Place], parents: set[Folder]) -> list[str]:
        folders = [f for f in self.unread if f in places or (f and f[:-1] in parents)]
        names = some_of(name for folder in folders for name in self.unread[folder])
        return [f"These files in {self.root} are not read as pictures: {names}."] if names else []


def listing(folder: Path) -> tuple[list[str], list[str]]:
    """The sorted names of its folders, and of its files."""
    with reading(folder, "folder"), os.scandir(folder) as found:
        entries = sorted((one.name, one.is_dir()) for one in found if not is_clutter(one.name))
    return [name for name, is_dir in entries if is_dir], [n for n, is_dir in entries if not is_dir]


def _is_wrapper(sizes: dict[Folder, int], depth: int, in_split: bool = False) -> bool:
    """Whether one folder stands alone at this depth, with classes or splits inside it."""
    below = {folder[depth:]: size for folder, size in sizes.items() if folder[depth:]}
    names = {folder[0] for folder in below}
    inner = [folder[1] for folder in below if folder[1:]]
    has_names = not all(_NO_CLASS.fullmatch(name) for folder in below for name in folder[1:])
    own = sum(size for folder, size in below.items() if not folder[1:])
    if len(names) != 1 or not has_names or 2 * own >= sum(below.values()):
        return False
    has_splits = len(set(map(split_of, inner)) - {None}) > 1
    return in_split or not split_of(names.pop()) or has_splits or all(map(split_of, inner))


def _rare_split_folders(names: set[str]) -> dict[str, str]:
    """Folders such as trainset and dev under their usual names, if all the folders are splits."""
    meant = {name: split_meant_by(name) or "" for name in names}
    if len(set(map(split_of, names)) - {None}) > 1 or not all(meant.values()):
        return {}
    return meant if len(set(meant.values())) == len(names) > 1 else {}


def _split_folders(folders: list[Folder]) -> set[str]:
    """Beside class folders, "train" is a vehicle and "test_tube" is no test split."""
    names = {folder[0] for folder in folders}
    named = set(filter(split_of, names))
    exact = set(filter(is_split_name, names))
    others = {name for name in names - named if not _NO_CLASS.fullmatch(name)}
    has_classes = any(folder[0] in named and folder[1:] for folder in folders)
    if has_classes or len(exact) > 1 or (not others and len(set(map(split_of, named))) > 1):
        return names
    if not others and len(named) == 1:
        return exact
    exact = {name for name in exact if name.lower() != "train"}
    if exact and len(others) == 1:
        raise InputError(
            f"The folder {min(exact)!r} beside {min(others)!r} could be a split or a class. Rename "
            "it if it is a class, or point --data.root at a table of the pictures' labels."
        )
    return exact
