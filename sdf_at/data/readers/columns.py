"""Which of a table's columns hold its labels, and which mark its splits."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from unicodedata import normalize

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.readers.picture_names import folded, loosely
from sdf_at.data.readers.split_names import is_split_name, some_of, split_meant_by, words_of

LABEL_WORDS = {"label", "labels", "class", "classes", "classname", "classid", "target", "category"}
LABEL_WORDS |= {"y"}
_BESIDE_A_LABEL = {"id", "idx", "index", "name", "number", "text", "true", "gt", "fine", "image"}
_SIZES = {"width", "height", "size", "bytes", "x", "y", "w", "h", "xmin", "xmax", "ymin", "ymax"}
_SPLIT_WORDS = {"split", "subset", "partition"}
_MAY_NAME_SPLITS = _SPLIT_WORDS | {"set", "dataset", "usage", "phase", "fold", "stage", "mode"}
_BESIDE_A_FLAG = {"is", "in", "for", "use", "used", "set", "split", "data", "image", "flag"}
_TRUE, _FALSE = {"true", "yes", "y", "t", "x", "1"}, {"false", "no", "n", "f", "0", ""}
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_FEW_ROWS, _MOST_ANSWERS = 10, 8

Columns = Mapping[str, Sequence[str]]


def header_words(name: str) -> set[str]:
    return words_of(folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


def named_as_labels(columns: Columns) -> list[str]:
    """`label` and `class_id` are, but not `age_class`, or a `y` beside an `x`."""
    words = LABEL_WORDS - ({"y"} if "x" in map(folded, columns) else set())
    return [
        name
        for name, cells in columns.items()
        if header_words(name) & words and header_words(name) <= words | _BESIDE_A_LABEL
        if any(cells)
    ]


def wanted_columns(columns: Collection[str], wanted: str) -> list[str]:
    """The user's column, or one-hot columns with commas between them. Empty if one is not there."""
    names = {folded(name): name for name in columns}
    parts = [wanted] if folded(wanted) in names else wanted.split(",")
    return [names[folded(part)] for part in parts] if {*map(folded, parts)} <= {*names} else []


def columns_of_classes(columns: Columns, classes: Collection[str]) -> list[str]:
    """Those that hold the most of these classes, and nothing else."""
    known = set(map(loosely, classes))
    values = {name: set(map(loosely, set(cells) - {""})) for name, cells in columns.items()}
    counts = {name: len(own) for name, own in values.items() if own and own <= known}
    return [name for name in counts if counts[name] == max(counts.values())]


def plain_label_columns(columns: Columns, classes: Collection[str]) -> list[str]:
    """The one that is plainly the label, or one-hot columns. `classes` are known from elsewhere."""
    named, holding = named_as_labels(columns), columns_of_classes(columns, classes)
    options = [name for name in named if name in holding] or named + holding
    options = options or possible_labels(columns)
    if _are_one_hot(options, columns):
        return options
    # A class's number and its name say the same. The number is also its place in a model's output.
    best = max(options, key=lambda name: all(map(str.isdecimal, set(columns[name]))), default="")
    if options and all(group_alike(columns[best], columns[name]) for name in options):
        return [best] if best in holding else holding[:1] or [best]
    if holding:
        return []
    return [name for name in options if folded(name) in ("label", "labels")][:1]


def _are_one_hot(names: list[str], columns: Columns) -> bool:
    return len(names) > 1 and all(one_hot([columns[name] for name in names], names))


def possible_labels(columns: Columns) -> list[str]:
    """Captions and ids differ in every row, and a constant counts only where it is all there is."""
    names = []
    for name, cells in columns.items():
        values = set(cells) - {""}
        repeats = 1 < len(values) < len(cells) or (len(columns) == 1 and len(values) <= _FEW_ROWS)
        is_size = header_words(name) & _SIZES and all(map(str.isdecimal, values))
        if values and repeats and not (is_size or any(map(_FRACTION.fullmatch, values))):
            names.append(name)
    return names


def has_no_labels(source: object) -> str:
    return f"{source} has no column of labels. Name one with --data.label_column."


def label_question(source: object, columns: Columns) -> NotStatedError | None:
    """None if no column could be the label."""
    names = list(dict.fromkeys(named_as_labels(columns) + possible_labels(columns)))
    if not names:
        return None
    flags = [name for name in columns if set(columns[name]) <= {"0", "1"}]
    if _are_one_hot(flags, columns):
        names = [*(name for name in names if name not in flags), ",".join(flags)]
    cause = f"No column of {source} is plainly the label."
    return NotStatedError(cause, label_answers(names, columns))


def label_answers(names: Sequence[str], columns: Columns) -> dict[str, dict[str, str]]:
    answers = {}
    for name in names[:_MOST_ANSWERS]:
        values = some_of(sorted(set(columns[name]) - {""})) if name in columns else "one-hot"
        answers[f"{name}: {values}"] = {"data.label_column": name}
    return answers


def one_hot(columns: Sequence[Sequence[str]], names: Sequence[str]) -> list[str]:
    """Each row's class, or "" for a row that has not a single 1 among 0s."""
    return [
        names[row.index("1")] if row.count("1") == 1 and row.count("0") == len(row) - 1 else ""
        for row in zip(*columns, strict=True)
    ]


def group_alike(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two lists of labels differ in nothing but what they call the classes."""
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def marked_splits(source: object, columns: Columns) -> tuple[list[str], list[str]]:
    """The columns that mark splits, and each row's split, which is "" if it has none.

    >>> marked_splits("", {"is_test": ["False", "True"]})
    (['is_test'], ['train', 'test'])
    >>> marked_splits("", {"fold": ["train", "val"], "age": ["0", "1"]})
    (['fold'], ['train', 'validation'])
    """
    meanings = {name: split_marks(source, name, set(cells)) for name, cells in columns.items()}
    meanings = {name: marks for name, marks in meanings.items() if marks}
    marked = {split for marks in meanings.values() for split in marks.values()}
    unmarked = next((split for split in ("train", "test") if split not in marked), "")

    @cache
    def split_of_row(*row: str) -> str:
        found = {marks.get(cell, "") for marks, cell in zip(meanings.values(), row, strict=True)}
        if len(splits := found - {"", "other"}) > 1:
            raise InputError(f"In {source}, {some_of(meanings)} put one picture in two splits.")
        if splits:
            return splits.pop()
        return "" if "" in found else unmarked

    rows = zip(*(columns[name] for name in meanings), strict=True)
    return list(meanings), [split_of_row(*row) for row in rows]


def split_marks(source: object, name: str, values: set[str]) -> dict[str, str]:
    """The split that each value marks. "other" is what a flag, or a lone mark, leaves over."""
    words = header_words(name)
    if words & LABEL_WORDS or len(values) > _FEW_ROWS:
        return {}
    flagged = len(words - _BESIDE_A_FLAG) == 1 and split_meant_by(min(words - _BESIDE_A_FLAG))
    if flagged and set(map(folded, values)) <= _TRUE | _FALSE:
        return {value: flagged if folded(value) in _TRUE else "other" for value in {"1", *values}}
    marks = {
        value: split for value in values if (split := split_meant_by(normalize("NFKC", value)))
    }
    exact = {marks[value] for value in marks if is_split_name(value)}
    is_lone = len(values - {""}) == 1 and exact - {"train"}
    if marks and (words & _MAY_NAME_SPLITS or len(exact) > 1 or is_lone):
        return marks if "train" in marks.values() else marks | {"": "other"}
    if len(values) > 1 and (words & _SPLIT_WORDS or words in ({"set"}, {"train", "test"})):
        raise InputError(
            f"The column {name!r} of {source} seems to mark splits, as {some_of(sorted(values))}. "
            "Write them as train, val and test, or rename the column."
        )
    return {}
