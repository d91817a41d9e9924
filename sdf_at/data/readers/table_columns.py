"""Tell a table's columns apart: by what they hold, and failing that by their names."""

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at.data.readers.picture_names import SEVERAL, is_picture, loosely
from sdf_at.data.readers.split_names import is_split_name, some_of, split_of
from sdf_at.data.readers.table_rows import Row
from sdf_at.data.readers.text import folded

_PICTURE_WORDS = {"file", "filename", "fname", "filepath", "path", "image", "img", "picture"}
_PICTURE_WORDS |= {"photo", "imageid", "name"}
_LABEL_WORDS = {"label", "labels", "class", "classes", "classname", "classid", "target", "category"}
_LABEL_WORDS |= {"y"}
_SPLIT_NAMES = {"split", "set", "subset", "partition", "usage", "phase", "dataset", "data set"}
_TRUE, _FALSE = {"true", "yes", "1"}, {"false", "no", "0", ""}
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_ROWS_ABOVE_THE_DATA = 50
_FEW_ROWS = 10

Find = Callable[[str], int | None]


def picture_column(rows: Sequence[Row], find: Find) -> tuple[int, int, Row]:
    """How many pictures it names, the column, and the header, which is empty if there is none.

    Where pictures are named by numbers, a column of labels or of row numbers names some too.
    """
    found: dict[int, dict[str, int]] = {}
    for number, row in enumerate(rows):
        for column, cell in enumerate(row if len(row) > 1 else ()):
            if is_picture(cell.strip()) or (cell and find(cell) is not None):
                found.setdefault(column, {}).setdefault(cell.strip(), number)
    if not found:
        return 0, 0, []
    counts = {column: sum(find(cell) is not None for cell in found[column]) for column in found}
    best = max(found, key=lambda column: (counts[column], len(found[column])))
    header = _header(rows[: min(found[best].values())][:_ROWS_ABOVE_THE_DATA], best)

    def rank(column: int) -> tuple[bool, ...]:
        words = _words(header[column]) if column < len(header) else set()
        cells = list(found[column])
        return (
            2 * counts[column] >= counts[best] and not words & _LABEL_WORDS,
            is_picture(cells[0]),
            SEVERAL not in map(find, cells),
            bool(words & _PICTURE_WORDS),
            "id" in words,
            bool(words - {"unnamed", "index"}),
            counts[column] == counts[best],
            not all(
                cell.isdecimal() and int(cell) - i in (0, 1) for i, cell in enumerate(cells[:9])
            ),
        )

    best = max(found, key=rank)
    return max(1, counts[best]), best, header


def _header(above: Sequence[Row], column: int) -> Row:
    """Titles may stand above it, and units or rows of absent pictures below."""
    rows = [row for row in above if len(row) > max(1, column) and any(map(str.strip, row))]
    known = _PICTURE_WORDS | _LABEL_WORDS | {"id"}
    header = max(
        reversed(rows),
        key=lambda row: sum(
            bool(_words(cell) & known) and not re.search(r"\d", cell) for cell in row
        ),
        default=[],
    )
    return [cell.strip() for cell in header]


def split_column(header: Row) -> int | None:
    names = _SPLIT_NAMES | {"is valid"}
    return next((column for column, name in enumerate(header) if folded(name) in names), None)


def marked_splits(columns: dict[str, list[str]]) -> tuple[list[str], list[str | None]]:
    """The columns that mark splits under other names, and each row's split. There may be none.

    >>> marked_splits({"is_test": ["False", "True"]})
    (['is_test'], ['train', 'test'])
    >>> marked_splits({"fold": ["train", "val"], "age": ["0", "1"]})
    (['fold'], ['train', 'validation'])
    """
    flags = {}
    for name, cells in columns.items():
        values, words = set(map(folded, set(cells))), _words(name)
        if len(values) > 1 and all(map(is_split_name, values)) and not names_labels(name):
            return [name], [split_of(cell) for cell in cells]
        is_flag = values <= _TRUE | _FALSE and (words & {"is", "in"} or words == {"test"})
        if is_flag and (split := split_of(" ".join(words))):
            flags[name] = split
    otherwise = next((one for one in ("train", "test") if one not in flags.values()), None)
    rows = zip(*(columns[name] for name in flags), strict=True)
    marked = (
        [s for s, cell in zip(flags.values(), row, strict=True) if folded(cell) in _TRUE]
        for row in rows
    )
    splits = []
    for own in marked:
        if len(own) > 1:
            raise InputError(f"The columns {some_of(flags)} put one picture in two splits.")
        splits.append(own[0] if own else otherwise)
    return list(flags), splits


def names_labels(name: str) -> bool:
    return bool(_words(name) & _LABEL_WORDS)


def label_column(
    path: Path, columns: dict[str, list[str]], classes: Collection[str], wanted: str | None
) -> tuple[list[str], list[str]]:
    """The labels among `columns`, and a note if that was a guess. `classes` are folders' names."""
    if wanted is not None:
        if chosen := [name for name in columns if folded(name) == folded(wanted)]:
            return columns[chosen[0]], []
        raise InputError(f"--data.label_column is {wanted!r}, but {path} has {some_of(columns)}.")
    values = {name: set(cells) - {""} for name, cells in columns.items()}
    filled = [name for name in columns if values[name]]
    flags = {name: columns[name] for name in filled if values[name] <= {"0", "1"}}
    stated = [name for name in filled if names_labels(name)]
    is_stated = len(stated) == 1 or any(name not in flags for name in stated)
    if not is_stated and (hot := _one_hot(flags)):
        return hot, []
    known = set(map(loosely, classes))
    are_known = {name: all(loosely(value) in known for value in values[name]) for name in columns}
    plausible = [
        name
        for name in filled
        if (are_known[name] or _may_be_classes(len(values[name]), len(columns[name]), len(filled)))
        and not any(map(_FRACTION.fullmatch, values[name]))
    ]
    named = [name for name in columns if names_labels(name)]
    options = [name for name in named if name in plausible] or named or plausible
    for is_likelier in (
        lambda name: not name.isdecimal() or not all(map(str.isdecimal, values[name])),
        are_known.__getitem__,
        lambda name: folded(name) in ("label", "labels"),
        lambda name: folded(name) != "y",
    ):
        options = list(filter(is_likelier, options)) or options
    if not options:
        return [], []
    # A class's number and its name say the same. The number is also its place in a model's output.
    best = max(options, key=lambda name: all(map(str.isdecimal, values[name])))
    if not all(group_alike(columns[best], columns[name]) for name in options):
        raise InputError(
            f"{path} has several columns that could hold the labels: {some_of(options)}. "
            "Name one with --data.label_column."
        )
    note = f"The labels are read from column {best!r} of {path}. --data.label_column names another."
    is_plain = [best] in (named, filled) or are_known[best]
    return columns[best], [] if is_plain else [note]


def _may_be_classes(values: int, rows: int, columns: int) -> bool:
    """Captions and ids differ in every row, and a constant counts only where it is all there is."""
    return 1 < values < rows or (columns == 1 and values <= _FEW_ROWS)


def group_alike(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two lists of labels differ in nothing but what they call the classes."""
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def _one_hot(columns: dict[str, list[str]]) -> list[str]:
    """A column for each class, with a 1 in just one of them."""
    if len(columns) < 2 or any(row.count("1") != 1 for row in zip(*columns.values(), strict=True)):
        return []
    names = list(columns)
    return [names[row.index("1")] for row in zip(*columns.values(), strict=True)]


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))
