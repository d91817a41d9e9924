"""Picture files, whose classes are given by their folders or by a table beside them."""

import re
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np

from sdf_at._core.errors import InputError
from sdf_at.data.readers.label_tables import LabelTable, read_labels
from sdf_at.data.readers.labels import MAX_CLASSES, Labels
from sdf_at.data.readers.picture_names import PictureIndex, loosely
from sdf_at.data.readers.picture_tree import (
    PictureTree,
    Place,
    is_table,
    listing,
    names_no_class,
    tables_in,
)
from sdf_at.data.readers.shards import Content, Shard
from sdf_at.data.readers.split_names import some_of, split_meant_by, split_of
from sdf_at.data.readers.table_columns import group_alike
from sdf_at.data.stores.base import Files

_PART_OF_A_SET = re.compile(r"(.*[\W_])?(images?|imgs?|part|batch|shard)[\W_]*\d+", re.IGNORECASE)
_FOLDER_OF_TABLES = re.compile("annot|label|meta|split|list|csv", re.IGNORECASE)
_TABLES_TO_COMPARE, _BYTES_TO_COMPARE = 8, 2**24
_HOW_TO_LABEL = (
    "Put the pictures in one folder a class, or put a CSV, TSV or JSON lines table of their names "
    "and labels beside them."
)


def find_folders(root: Path, label_column: str | None = None, loose: bool = False) -> list[Shard]:
    """`root` is a folder, or a table. Pictures that all lie in `root` itself count if `loose`."""
    is_named = root.is_file() and is_table(root.name)
    if not (is_named or root.is_dir()):
        return []
    tree = PictureTree.under(root.parent if is_named else root)
    if is_named and not tree.paths and _FOLDER_OF_TABLES.search(root.resolve().parent.name):
        tree = PictureTree.under(root.resolve().parents[1])
    if not tree.paths or not (is_named or loose or any(tree.folders)):
        return []
    pictures = _Pictures(tree, root if is_named else None, label_column)
    pictures.read_tables()
    return pictures.shards()


class _Pictures:
    """Each picture's group, which names its split, and its label. Either may be empty."""

    def __init__(self, tree: PictureTree, table: Path | None, label_column: str | None) -> None:
        self.tree, self.table, self.label_column = tree, table, label_column
        self.notes: list[str] = []
        self.why_unlabelled: list[str] = []
        self.rows: dict[int, tuple[Path, str | None]] = {}  # The table and split that labelled it.
        self.groups, self.labels = [""] * len(tree.paths), [""] * len(tree.paths)
        if table is None:
            places = tree.places(self.notes)
        else:
            places = {
                folder: Place(split_of("/".join(folder)) or "", "") for folder in tree.folders
            }
        for folder, (group, label) in places.items():
            for number in tree.folders[folder]:
                self.groups[number], self.labels[number] = group, label
        self.classes = set(self.labels) - {""}

    def read_tables(self) -> None:
        """A table that the user does not point to must agree with the class folders."""
        folders_win = (
            len(self.classes) > 1
            and self.label_column is None
            and not all(map(_PART_OF_A_SET.fullmatch, self.classes))
            and "images" not in self.classes
        )
        needy = set(self.groups)
        if folders_win:
            needy -= {"", *(group for group, label in self._pairs() if label)}
        needy_splits, splits = set(map(split_of, needy)), set(map(split_of, set(self.groups)))
        paths, useful, beside = self._table_paths(), [], []
        for path in paths:
            split = split_meant_by(self._folder_of(path) + path.name)
            is_needed = needy and (split in needy_splits or split not in splits - {None})
            try:
                if is_needed and any((table := self._read(path)).labels):
                    useful.append(table)
                elif is_needed:
                    self.why_unlabelled += table.notes
                elif len(paths) <= _TABLES_TO_COMPARE and path.stat().st_size < _BYTES_TO_COMPARE:
                    beside.append(self._read(path))
            except InputError as error:
                # A README.txt or an info.json must not stand in the way.
                if not folders_win and (self.table or path.suffix.lower() not in (".txt", ".json")):
                    raise
                self.why_unlabelled.append(str(error))
        for table in beside:
            self._compare_with_folders(table)
        if self.label_column is not None and not useful:
            cause = " ".join(self.why_unlabelled) or f"{self.tree.root} has no table of labels."
            raise InputError(f"--data.label_column cannot be used. {cause}")
        if useful and not folders_win:
            self.labels, self.classes = [""] * len(self.labels), set()
        for table in useful:
            self._apply(table)
        self._unify_spellings()

    def _pairs(self) -> Counter[tuple[str, str]]:
        return Counter(zip(self.groups, self.labels, strict=True))

    def _table_paths(self) -> list[Path]:
        """The table of a folder such as val/ or images/ often lies beside it."""
        root = self.tree.root.resolve()
        if self.table or self.tree.tables or self.classes or not names_no_class(root.name):
            return [self.table] if self.table else self.tree.tables
        beside = tables_in(root.parent, listing(root.parent)[1])
        own = [path for path in beside if split_meant_by(path.name) == split_of(root.name)]
        return own or [path for path in beside if not split_meant_by(path.name)]

    def _folder_of(self, path: Path) -> str:
        is_inside = self.tree.root in path.parents[1:]
        return f"{path.parent.relative_to(self.tree.root).as_posix()}/" if is_inside else ""

    def _read(self, path: Path) -> LabelTable:
        """A table's names are looked up in its own folder and split, if those have pictures."""
        paths, folder, group_split = self.tree.paths, self._folder_of(path), cache(split_of)
        near = [n for n, name in enumerate(paths) if name.startswith(folder)] or range(len(paths))

        @cache
        def index_for(split: str | None) -> PictureIndex:
            split = split or split_meant_by(path.name)
            own = [n for n in near if group_split(self.groups[n]) == split] if split else []
            return PictureIndex(paths, own or near)

        return read_labels(path, index_for, self.classes, self.label_column)

    def _compare_with_folders(self, table: LabelTable) -> None:
        folders = [self.labels[number] for number in table.pictures]
        has_own_splits = any(table.splits) and not any(self.groups)
        has_other_labels = any(table.labels) and not group_alike(folders, table.labels)
        if not (has_own_splits or has_other_labels):
            return
        what = "splits" if has_own_splits else "other labels"
        if has_own_splits or table.is_plain:
            raise InputError(
                f"The folders give classes, but {table.path} has {what}. To use the table, give it "
                "as --data.root, with a column of labels. To use the folders, move it away."
            )
        self.notes.append(
            f"The folders give the classes, though {table.path} may have {what}. To use it, give "
            "it as --data.root."
        )

    def _apply(self, table: LabelTable) -> None:
        self.notes += table.notes
        named, group_split = (
            None if self.table else split_meant_by(table.path.name),
            cache(split_of),
        )
        unlabelled = {""} if set(table.labels) - {""} == {"-1", "1"} else {"", "-1"}
        self._check_minus_one(table, unlabelled)
        origin = cache(lambda split: (table.path, split))
        for number, label, own in zip(table.pictures, table.labels, table.splits, strict=True):
            split, earlier = own or named, self.labels[number]
            if label in unlabelled or (earlier and number not in self.rows):
                continue
            if earlier:
                path, earlier_split = self.rows[number]
                is_in_two = split and earlier_split and split != earlier_split
                if is_in_two or _spelling(earlier) != _spelling(label):
                    one, other = (earlier_split, split) if is_in_two else (earlier, label)
                    cure = "Keep one row" if path == table.path else "Give one table as --data.root"
                    raise InputError(
                        f"{self.tree.paths[number]} is {one!r} in {path}, and {other!r} in "
                        f"{table.path}. {cure}."
                    )
                split = split or earlier_split
            self.labels[number], self.rows[number] = label, origin(split)
            if split and split != group_split(self.groups[number]):
                self.groups[number] = split

    def _check_minus_one(self, table: LabelTable, unlabelled: set[str]) -> None:
        """It marks a whole split that has no labels. Among labelled pictures it may be a class."""
        found = {
            (own or self.groups[number], label == "-1")
            for number, label, own in zip(table.pictures, table.labels, table.splits, strict=True)
            if label
        }
        if "-1" in unlabelled and any(is_it and (split, False) in found for split, is_it in found):
            raise InputError(
                f"{table.path} has the label -1 among others, which may be a class or mean no "
                "label. Rename that class, or leave those cells empty."
            )

    def _unify_spellings(self) -> None:
        """A class is spelled as its training folder is, or else as most rows spell it."""
        leading = {word for group, word in self._pairs() if split_of(group) in ("train", None)}
        folders = sorted(self.classes & leading or self.classes)
        counts = Counter(filter(None, self.labels))
        usual = {_spelling(word): word for word in sorted(counts, key=counts.__getitem__) + folders}
        changes = {word: usual[_spelling(word)] for word in counts.keys() - set(folders)}
        if folders and not any(map(str.isdecimal, folders)):
            numbers = {
                word: int(word) for word in changes.keys() - self.classes if word.isdecimal()
            }
            if numbers and max(numbers.values()) < len(folders):
                changes |= {word: folders[number] for word, number in numbers.items()}
        changes = {word: other for word, other in changes.items() if word != other}
        if changes:
            self.labels = [changes.get(label, label) for label in self.labels]
            listed = some_of(f"{word!r} as {other!r}" for word, other in sorted(changes.items()))
            self.notes.append(f"Some labels are read as other names of a class: {listed}.")

    def shards(self) -> list[Shard]:
        members: dict[str, list[int]] = {}
        for number, group in enumerate(self.groups):
            members.setdefault(group, []).append(number)
        labelled = {group for group, label in self._pairs() if label}
        root = self.tree.root
        # A lone train.csv says no more than a lone labels.csv.
        is_all_train = members.keys() == {"train"} and not split_of(
            self.tree.paths[0].rpartition("/")[0]
        )
        if labelled == {""} or is_all_train:
            members = {"": list(range(len(self.groups)))}
        elif self.table and len(labelled) == 1:
            members = {"": members[min(labelled)]}
        elif labelled and "" in members.keys() - labelled:
            loose = some_of(self.tree.paths[number] for number in members.pop(""))
            self.notes.append(f"These pictures in {root} have no split, and are left out: {loose}.")
            self.notes += self.why_unlabelled
        if is_all_train:
            self.notes.append("All the pictures are listed as training images, and form one pool.")
        shards: dict[str, Shard] = {}
        for group in sorted(members, key=lambda group: (group not in labelled, group)):
            source = str(root / group) if (root / group).is_dir() else f"{root} ({group})"
            shard = Shard(group, source, partial(self._content, members[group], source))
            if (
                shards.setdefault(split_of(group) or source, shard) is not shard
            ):  # The first is used.
                shards[source] = Shard("", source, shard.open)
        return list(shards.values())

    def _content(self, numbers: list[int], source: str) -> Content:
        paths, by_class = self.tree.paths, dict[str, list[str]]()
        for number in numbers:
            by_class.setdefault(self.labels[number], []).append(paths[number])
        unlabelled = by_class.pop("", [])
        if not by_class:
            why = [*self.notes, *(self.why_unlabelled or [_HOW_TO_LABEL])]
            return Content(Files(self.tree.root, unlabelled), None, notes=why)
        # A table's pictures come in the order that class folders would give them.
        words = list(by_class) if self.rows.keys().isdisjoint(numbers) else sorted(by_class)
        pixels = Files(self.tree.root, [path for word in words for path in by_class[word]])
        codes = np.repeat(np.arange(len(words)), [len(by_class[word]) for word in words])
        if len(words) > MAX_CLASSES:
            raise InputError(
                f"{source} has {len(words):,} classes, over the limit of {MAX_CLASSES:,}."
            )
        labels, names, notes = Labels(source, codes, words), _numbered(words), list(self.notes)
        if names and self.classes and sorted(words) != sorted(words, key=int):
            notes.append(
                "The class folders are named by numbers, which are taken as the class indices. "
                "torchvision's ImageFolder would put them in another order: 1, 10, 2."
            )
        if unlabelled:
            notes.append(f"These pictures have no label, and are left out: {some_of(unlabelled)}.")
        return Content(pixels, lambda: labels, names, notes)


def _spelling(word: str) -> str:
    """Single letters keep their case, which tells handwritten a from A."""
    return word if len(word) == 1 else loosely(word.removesuffix("."))


def _numbered(words: list[str]) -> list[str] | None:
    """Classes named by numbers have those indices. Others are numbered in sorted order."""
    if not all(word.isdecimal() and int(word) < MAX_CLASSES for word in words):
        return None
    names = {int(word): word for word in words}
    if len(names) < len(words):
        return None
    return [names.get(index, str(index)) for index in range(max(names) + 1)]
