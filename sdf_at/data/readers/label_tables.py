"""Read a table that gives pictures their labels, and perhaps their splits."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from unicodedata import normalize

from sdf_at._core.errors import InputError
from sdf_at.data.readers.picture_names import SEVERAL, PictureIndex, is_picture, loosely
from sdf_at.data.readers.split_names import some_of, split_meant_by
from sdf_at.data.readers.table_columns import (
    label_column,
    marked_splits,
    names_labels,
    picture_column,
    split_column,
)
from sdf_at.data.readers.table_rows import read_table
from sdf_at.data.readers.text import folded
from sdf_at.data.stores.base import reading

_MAX_COLUMNS = 2000
_NO_LABEL = re.compile(r"nan|n/a|null|#[a-z/0]+[!?]?|\?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"\d+([.,]0+|(\.\d+)?e\+?\d\d?)|[\uff10-\uff19]+", re.IGNORECASE)
_SYNSET_WITH_BOXES = re.compile(r"(n\d{8})( \d+){4}.*")  # As in ImageNet's LOC_val_solution.csv.


@dataclass(frozen=True)
class LabelTable:
    """For each row that names a picture: its number, its label or "", and its split or None.

    It `is_plain` if its header names a column of labels.
    """

    path: Path
    pictures: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    splits: list[str | None] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_plain: bool = False


def read_labels(
    path: Path,
    index_for: Callable[[str | None], PictureIndex],
    classes: Collection[str],
    wanted: str | None,
) -> LabelTable:
    """`index_for(split)` holds the pictures that a row of that split can mean.

    `classes` are the class folders' names, and `wanted` is the user's name for the label column.
    """
    with reading(path, "table"):
        find, known = lru_cache(2**16)(index_for(None).find), set(map(loosely, classes))
        table = read_table(path, lambda cell: loosely(cell) in known or find(cell) is not None)
        readings = [
            (picture_column(list(parse(table.sample)), find), parse) for parse in table.parsers
        ]
        (count, place, header), parse = max(readings, key=lambda reading: reading[0][0])
        if not count:
            return LabelTable(
                path, notes=[f"{path} has no rows with a picture's name and a label."]
            )

        split_place, label_of = split_column(header), lru_cache(2**18)(_label)
        split_named = cache(_split)
        pictures, splits, absent = list[int](), list[str | None](), list[str]()
        cells: dict[int, list[str]] = {}
        for row in parse(table.lines):
            if len(row) <= place or not (name := row[place].strip()):
                continue
            has_split = split_place is not None and split_place < len(row)
            split = (
                split_named(header[split_place or 0], row[split_place or 0]) if has_split else None
            )
            if (number := index_for(split).find(name)) is None:
                if is_picture(name) or (pictures and [cell.strip() for cell in row] != header):
                    absent.append(name)
                continue
            if number == SEVERAL:
                raise InputError(
                    f"{path} names {name!r}, and several pictures are called so. Write their "
                    "folders and suffixes in the table, name the table after its split, or point "
                    "--data.root at one folder."
                )
            if any(map(str.strip, row[len(header) :] if header else row[_MAX_COLUMNS:])):
                raise InputError(
                    f"{path}: the row of {name!r} has more cells than the header. Put quotes "
                    "around a cell that holds the separator."
                )
            for column in range(len(cells), len(header or row)):
                cells[column] = [""] * len(pictures)
            for column, values in cells.items():
                values.append(label_of(row[column]) if place != column < len(row) else "")
            pictures.append(number)
            splits.append(split)

    left_out = {place, split_place if any(splits) else None}
    columns: dict[str, list[str]] = {}
    for column in sorted(cells.keys() - left_out):
        name = header[column] if header else ""
        values = cells[column]
        if "-" in values and "+" not in values:  # A dash for an empty cell, and not a sign.
            values = ["" if value == "-" else value for value in values]
        columns[name if name and name not in columns else str(column + 1)] = values
    if not any(splits):
        others = {k: v for k, v in columns.items() if folded(k) != folded(wanted or "")}
        marking, marked = marked_splits(others)
        if marking and not all(marked):
            raise InputError(f"In {path}, the columns {some_of(marking)} leave a picture no split.")
        columns = {name: cells for name, cells in columns.items() if name not in marking}
        splits = marked or splits
    labels, notes = label_column(path, columns, classes, wanted) if pictures else ([], [])
    if several := next((label for label in set(labels) if re.fullmatch(r"\[.*,.*\]", label)), None):
        raise InputError(f"{path} has the label {several}. Give each picture one class.")
    if absent:
        notes.append(f"{path} names pictures that are not there: {some_of(absent)}.")
    if any(splits) and not all(splits):
        odd = {cell for cell, own in zip(cells[split_place or 0], splits, strict=True) if not own}
        notes.append(f"{path} has splits other than train, val and test: {some_of(sorted(odd))}.")
    words = {label for label in set(labels) if label and not label.lstrip("-").isdecimal()}
    if words and 10 * sum(label in words for label in labels) <= sum(map(bool, labels)):
        notes.append(
            f"The labels in {path} are numbers, except for {some_of(sorted(words))}. So all are "
            "taken for names, not for class indices."
        )
    if pictures and not any(labels):
        notes.append(f"{path} has no column of labels. Name one with --data.label_column.")
    if table.code_page and not all(map(str.isascii, set(labels))):
        notes.append(
            f"{path} is not UTF-8, and is read as {table.code_page}. If its classes' names come "
            "out wrong, save it as UTF-8."
        )
    is_plain = any(map(names_labels, columns))
    return LabelTable(path, pictures, labels or [""] * len(pictures), splits, notes, is_plain)


def _label(cell: str) -> str:
    """
    >>> [_label(cell) for cell in (" cat ", "3.0", "1.2E+01", "#N/A", "n03995372 85 1 499 272")]
    ['cat', '3', '12', '', 'n03995372']
    """
    text = normalize("NFC", " ".join(cell.replace("\0", "").split()))
    text = text.encode(errors="replace").decode()
    if _WHOLE_NUMBER.fullmatch(text) and (number := float(text.replace(",", "."))).is_integer():
        return str(int(number))
    if synset := _SYNSET_WITH_BOXES.fullmatch(text):
        return synset[1]
    return "" if _NO_LABEL.fullmatch(text) else text


def _split(column: str, cell: str) -> str | None:
    if folded(column) == "is valid":  # fastai's.
        return "validation" if folded(cell) in ("true", "1") else "train"
    return split_meant_by(normalize("NFKC", cell))
