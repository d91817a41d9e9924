"""List the pictures under a folder, and say what their folders' names make of them."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from sdf_at._core.errors import InputError
from sdf_at.data.readers.picture_names import is_picture, name_as_text, stem_of
from sdf_at.data.readers.split_names import (
    is_clutter,
    is_split_name,
    some_of,
    split_meant_by,
    split_of,
)
from sdf_at.data.stated import Stated
from sdf_at.data.stores import reading

_TABLE = re.compile(r".*\.(csv|tsv|tab|txt|jsonl|ndjson|json)", re.IGNORECASE)
_UNREAD = re.compile(
    r".*\.(hei[cf]|jxl|dcm|dicom|nii(\.gz)?|dng|cr[23]|nef|arw|exr|fits|svg)", re.I
)
_NO_CLASS = re.compile(r"images?|imgs?|pictures|photos|data|unknown|unlabell?ed|jpegimages", re.I)
_MOST_TABLES_IN_A_FOLDER = 32  # More are notes on single pictures.

Folder = tuple[str, ...]


def is_table(name: str) -> bool:
    return bool(_TABLE.fullmatch(name))


def names_no_class(name: str) -> bool:
    return bool(_NO_CLASS.fullmatch(name)) or is_split_name(name)


def _tables_in(folder: Path, names: list[str]) -> list[Path]:
    """Not Kaggle's sample_submission.csv, whose labels are made up, or a note on one picture."""
    tables = [Path(name) for name in names if is_table(name) and "submission" not in name.lower()]
    pictures = {stem_of(name) for name in names} if tables else set()
    tables = [folder / table for table in tables if table.stem not in pictures]
    return tables if len(tables) <= _MOST_TABLES_IN_A_FOLDER else []


@dataclass
class PictureTree:
    """`paths` are relative to `root`, and `folders` has the numbers of each folder's own."""

    root: Path
    paths: list[str] = field(default_factory=list)
    folders: dict[Folder, range] = field(default_factory=dict)
    tables: list[Path] = field(default_factory=list)
    empty: list[Folder] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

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
        self.tables += _tables_in(path, files)
        others = (name for name in files if not is_picture(name) and _UNREAD.fullmatch(name))
        self.unread += [prefix + name for name in others]
        for name in folders:
            self._walk((*folder, name), (*above, real))
        if len(self.paths) == first:
            self.empty.append(folder)

    def tables_for(self, has_classes: bool) -> list[Path]:
        """The table of a folder such as val/ or images/ often lies beside it."""
        root = self.root.resolve()
        if self.tables or has_classes or not names_no_class(root.name):
            return self.tables
        beside = _tables_in(root.parent, listing(root.parent)[1])
        own = [path for path in beside if split_meant_by(path.name) == split_of(root.name)]
        return own or [path for path in beside if not split_meant_by(path.name)]

    def near(self, table: Path) -> Sequence[int]:
        """The pictures under a table's own folder, or all if it has none."""
        own = table.parent.relative_to(self.root).parts if self.root in table.parents else ()
        under = (numbers for folder, numbers in self.folders.items() if folder[: len(own)] == own)
        return (own and [n for numbers in under for n in numbers]) or range(len(self.paths))

    def splits_only(self) -> tuple[list[str], list[str]]:
        return self._by_picture({f: (split_of("/".join(f)) or "", "") for f in self.folders})

    def places(self, stated: Stated, notes: list[str]) -> tuple[list[str], list[str]]:
        """For each picture, the name of its split folder and of its class folder, or ""."""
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
            if not groups and not stated.was_pooled(len(self.paths)):  # As in CLASS/train/.
                group = (
                    next((split_of(n) for n in folder[depth + 1 :] if is_split_name(n)), "") or ""
                )
            places[folder] = renamed.get(group, group), label
            parents |= {folder[:depth]} if folder[depth:] else set()
        with_classes = {
            group for group, name in places.values() if name and not names_no_class(name)
        }
        if with_classes:
            self._report_unread(parents, stated, notes)
        return self._by_picture(
            {
                f: (group, name if group in with_classes else "")
                for f, (group, name) in places.items()
            }
        )

    def _by_picture(self, places: dict[Folder, tuple[str, str]]) -> tuple[list[str], list[str]]:
        each = [places[folder] for folder, numbers in self.folders.items() for _ in numbers]
        return [group for group, _ in each], [label for _, label in each]

    def _report_unread(self, parents: set[Folder], stated: Stated, notes: list[str]) -> None:
        """`parents` are the folders that hold class folders."""
        pictures = {name.rpartition(".")[0] for name in self.paths} if self.unread else set()
        if unread := [name for name in self.unread if name.rpartition(".")[0] not in pictures]:
            what = f"Pictures in {self.root} are of formats that are not read: {some_of(unread)}"
            stated.leave_out(what, "Convert them to PNG, or move them away.", notes)
        empty = [f for f in self.empty if f[:-1] in parents and not names_no_class(f[-1])]
        if names := some_of(self.root.joinpath(*folder) for folder in empty):
            notes.append(f"These folders hold no images, and are left out: {names}.")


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
