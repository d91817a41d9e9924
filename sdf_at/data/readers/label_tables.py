"""What tables add to the splits and labels that pictures have from their folders."""

import re
from collections import Counter
from functools import cache, partial
from pathlib import Path

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.readers import columns
from sdf_at.data.readers.labels import check_stray_words, missing_labels
from sdf_at.data.readers.picture_names import SEVERAL, PictureIndex, loosely
from sdf_at.data.readers.picture_tree import PictureTree
from sdf_at.data.readers.split_names import some_of, split_meant_by, split_of
from sdf_at.data.readers.tables import Table, read_table
from sdf_at.data.stated import NoSuchColumnError, Stated

FOLDERS = "folders"  # As the label column, it stands for the class folders.
_PART_OF_A_SET = re.compile(r"(.*[\W_])?(images?|imgs?|part|batch|shard)[\W_]*\d+", re.IGNORECASE)
_split_of = cache(split_of)


class Pictures:
    """Each picture's group, which names its split, and its label. Either may be empty.

    Where the user has named `one_table`, folders give no labels and no other table is read.
    """

    def __init__(self, tree: PictureTree, stated: Stated, one_table: Path | None) -> None:
        self.tree, self.stated, self.is_one_table = tree, stated, one_table is not None
        self.notes: list[str] = []
        self.why_unlabelled: list[str] = []
        self.labelled_by: list[Path | None] = [None] * len(tree.paths)
        places = tree.splits_only() if one_table else tree.places(stated, self.notes)
        self.groups, self.labels = places
        paths = [one_table] if one_table else tree.tables_for(any(self.labels))
        self._take_labels(self._read_tables(paths))

    def _read_tables(self, paths: list[Path]) -> list[Table]:
        """Those that name pictures. The splits that they mark are taken, and those columns go."""
        tables, marks = [], dict[int, tuple[str, Path]]()
        for path in paths:
            try:
                table = read_table(path, self._index(path, None).find)
            except InputError as error:
                # A README.txt or an info.json must not stand in the way.
                if self.is_one_table or path.suffix.lower() not in (".txt", ".json"):
                    raise
                self.why_unlabelled.append(str(error))
                continue
            if table.absent:
                absent = f"{path} names pictures that are not there: {some_of(table.absent)}."
                (self.notes if table.pictures else self.why_unlabelled).append(absent)
            if table.pictures:
                self._read_splits(table, marks)
                tables.append(table)
            else:
                self.why_unlabelled.append(f"{path} has no rows with a picture's name and a label.")
        for number, (split, path) in marks.items():
            folder = _split_of(self.groups[number])
            if split == "train" and folder in ("validation", "test"):
                name = self.tree.paths[number]
                raise InputError(f"{name} is in a {folder} folder, but {path} has it for training.")
            if split != folder:
                self.groups[number] = split
        return tables

    def _index(self, path: Path, split: str | None) -> PictureIndex:
        """A table's names are looked up in its own folder and split, if those have pictures."""
        near, split = self.tree.near(path), split or split_meant_by(path.name)
        own = [n for n in near if _split_of(self.groups[n]) == split] if split else []
        return PictureIndex(self.tree.paths, own or near)

    def _read_splits(self, table: Table, marks: dict[int, tuple[str, Path]]) -> None:
        path, wanted = table.path, self.stated.label_column or ""
        labels = columns.wanted_columns(table.columns, wanted)
        others = {name: cells for name, cells in table.columns.items() if name not in labels}
        was_pooled = self.stated.was_pooled(len(table.pictures), len(self.groups))
        marking, splits = columns.marked_splits(path, {} if was_pooled else others)
        for name in marking:
            del table.columns[name]
        index = cache(partial(self._index, path))
        for row, name in table.ambiguous.items():
            number = index(splits[row]).find(name) if splits else None
            if number is None or number == SEVERAL:
                raise InputError(
                    f"{path} names {name!r}, and several pictures are called so. Write their "
                    "folders and suffixes in the table, name the table after its split, or point "
                    "--data.root at one folder."
                )
            table.pictures[row] = number
        named = None if self.is_one_table or was_pooled else split_meant_by(path.name)
        mark = cache(lambda split: (split, path))
        for number, own in zip(table.pictures, splits or [""] * len(table.pictures), strict=True):
            if split := own or named:
                earlier, other = marks.setdefault(number, mark(split))
                self._check_same(number, earlier, other, split, path)

    def _check_same(self, number: int, one: str, path: Path, other: str, other_path: Path) -> None:
        if one != other and _spelling(one) != _spelling(other):
            cure = "Keep one row" if path == other_path else "Give one table as --data.root"
            raise InputError(
                f"{self.tree.paths[number]} is {one!r} in {path}, and {other!r} in {other_path}. "
                f"{cure}."
            )

    def _take_labels(self, tables: list[Table]) -> None:
        """Class folders hold, and tables must agree with them, unless the user names a column."""
        wanted, folders = self.stated.label_column, set(self.labels) - {""}
        if wanted == FOLDERS and folders:
            tables = [t for t in tables if not any(self.labels[n] for n in t.pictures)]
            wanted = None
        elif len(folders) < 2 or "images" in folders or all(map(_PART_OF_A_SET.fullmatch, folders)):
            folders = set()
        if wanted is None and folders:
            for table in tables:
                self._check_agrees_with_folders(table, folders)
            tables = [t for t in tables if not all(self.labels[n] for n in t.pictures)]
        chosen = self._label_columns(tables, wanted, folders)
        if chosen and (wanted or not folders):
            listed = {self.groups[number] for table, _ in chosen for number in table.pictures}
            pairs = zip(self.groups, self.labels, strict=True)
            self.labels = [own if folders and group not in listed else "" for group, own in pairs]
            folders = set(self.labels) - {""}
        for table, names in chosen:
            self._take_column(table, names)
        if chosen:
            self._unify_spellings(folders)

    def _check_agrees_with_folders(self, table: Table, classes: set[str]) -> None:
        folders = [self.labels[number] for number in table.pictures]
        names = columns.named_as_labels(table.columns)
        are_known = classes <= set(self.stated.known_classes)
        if are_known and (self.stated.purpose == "resume" or not names):
            return

        def agrees(name: str) -> bool:
            pairs = set(zip(folders, table.columns[name], strict=True))
            pairs = {(_spelling(one), _spelling(other)) for one, other in pairs if one and other}
            left, right = [one for one, _ in pairs], [other for _, other in pairs]
            return left == right or (columns.group_alike(left, right) and not {*left} & {*right})

        if any(map(agrees, names)):
            return
        if not names and len(set(folders)) > 1:
            names = [name for name in columns.possible_labels(table.columns) if not agrees(name)]
        if names:
            answers = {f"the folders: {some_of(sorted(classes))}": {"data.label_column": FOLDERS}}
            raise NotStatedError(
                f"The folders give classes, but {table.path} has a column that gives others.",
                answers | columns.label_answers(names, table.columns),
            )

    def _label_columns(
        self, tables: list[Table], wanted: str | None, folders: set[str]
    ) -> list[tuple[Table, list[str]]]:
        """Beside a table that names its labels, another's columns count only if they hold those."""
        if wanted is not None:
            chosen = [(table, columns.wanted_columns(table.columns, wanted)) for table in tables]
            if not any(names for _, names in chosen):
                found = some_of(name for table in tables for name in table.columns) or "none"
                cause = f"--data.label_column is {wanted!r}, but the tables' columns are: {found}."
                raise NoSuchColumnError(" ".join([cause, *self.why_unlabelled]))
            return [(table, names) for table, names in chosen if names]
        named = [t.columns[name] for t in tables for name in columns.named_as_labels(t.columns)]
        words = {word for word in folders.union(*named) if not word.isdecimal()}
        known, chosen = words | set(self.stated.known_classes), []
        for table in tables:
            names = columns.plain_label_columns(table.columns, known)
            is_telling = columns.named_as_labels(table.columns)
            is_telling += columns.columns_of_classes(table.columns, known)
            if named and not is_telling and not all(map(str.isdecimal, table.columns)):
                continue
            if names:
                chosen.append((table, names))
            elif question := columns.label_question(table.path, table.columns):
                raise question
            else:
                self.why_unlabelled.append(columns.has_no_labels(table.path))
        return chosen

    def _take_column(self, table: Table, names: list[str]) -> None:
        cells = [table.columns[name] for name in names]
        labels = cells[0] if len(cells) == 1 else columns.one_hot(cells, names)
        groups = [self.groups[number] for number in table.pictures]
        words = set(labels)
        if "-1" in words and words - {""} != {"-1", "1"}:  # It marks a whole split with no labels.
            pairs = list(zip(groups, labels, strict=True))
            labelled = {group for group, label in pairs if label not in ("", "-1")}
            labels = [label if group in labelled else "" for group, label in pairs]
        if several := next((word for word in words if re.fullmatch(r"\[.*,.*\]", word)), None):
            raise InputError(f"{table.path} has the label {several}. Give each picture one class.")
        missing = missing_labels(table.path, set(labels), self.stated)
        check_stray_words(table.path, [one for one in labels if one not in missing], self.stated)
        for number, label in zip(table.pictures, labels, strict=True):
            earlier, path = self.labels[number], self.labelled_by[number]
            if label in missing:
                continue
            if not earlier:
                self.labels[number], self.labelled_by[number] = label, table.path
            elif path is not None:
                self._check_same(number, earlier, path, label, table.path)

    def _unify_spellings(self, classes: set[str]) -> None:
        """A class is spelled as its training folder is, or else as most rows spell it."""
        pairs = set(zip(self.groups, self.labels, strict=True))
        leading = {word for group, word in pairs if _split_of(group) in ("train", None)}
        folders = sorted(classes & leading or classes)
        counts = Counter(filter(None, self.labels))
        usual = {_spelling(word): word for word in sorted(counts, key=counts.__getitem__) + folders}
        changes = {word: usual[_spelling(word)] for word in counts.keys() - set(folders)}
        numbers = [word for word in changes.keys() - classes if word.isdecimal()]
        if numbers and folders and not any(map(str.isdecimal, folders)):
            if not (order := self.stated.known_classes):
                raise NotStatedError(
                    "The folders name the classes, but a table numbers them.",
                    {"the classes from 0 up, if they are sorted": {"data.classes": folders}},
                )
            changes |= {word: order[int(word)] for word in numbers if int(word) < len(order)}
        self.labels = [changes.get(label, label) for label in self.labels]


def _spelling(word: str) -> str:
    """Single letters keep their case, which tells handwritten a from A."""
    return word if len(word) == 1 else loosely(word.removesuffix("."))
