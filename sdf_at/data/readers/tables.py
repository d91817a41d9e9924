"""A CSV, TSV, text or JSON table of pictures: find its header, and the column that names them."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from unicodedata import normalize

import chardet

from sdf_at._core.errors import InputError
from sdf_at.data.readers.columns import LABEL_WORDS, header_words
from sdf_at.data.readers.picture_names import SEVERAL, is_picture
from sdf_at.data.stores import check_limit, reading

MAX_TABLE_ROWS = 5_000_000
MAX_TABLE_BYTES = 2**29
_MAX_COLUMNS = 2000
_SEPARATORS = ",;\t| :"
_FIRST_LINES, _SPREAD_LINES, _ROWS_ABOVE_THE_DATA = 100, 1000, 50
_PICTURE_WORDS = {"file", "filename", "fname", "filepath", "path", "image", "img", "picture"}
_PICTURE_WORDS |= {"photo", "imageid", "name"}
_WHOLE_NUMBER = re.compile(r"-?\d+([.,]0+|(\.\d+)?e\+?\d\d?)|[\uff10-\uff19]+", re.IGNORECASE)
_SYNSET_WITH_BOXES = re.compile(r"(n\d{8})( \d+){4}.*")  # As in ImageNet's LOC_val_solution.csv.

Row = list[str]
Find = Callable[[str], int | None]


@dataclass
class Table:
    """The rows that name a picture. A column with no header is called by its number.

    Attributes:
        pictures: Each row's picture.
        ambiguous: By row, the names that fit several pictures.
        absent: The names that fit none.
    """

    path: Path
    pictures: list[int] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    ambiguous: dict[int, str] = field(default_factory=dict)
    absent: list[str] = field(default_factory=list)


def read_table(path: Path, find: Find) -> Table:
    """`find` gives the number of the picture that a cell names."""
    table, cells = Table(path), dict[int, list[str]]()
    with reading(path, "table"):
        rows, place, header = _rows(_text_of(path), lru_cache(2**12)(find))
        for row in rows:
            name = row[place].strip() if place < len(row) else ""
            if not name or (number := find(name)) is None:
                is_row = name and table.pictures and [cell.strip() for cell in row] != header
                if is_row or is_picture(name):
                    table.absent.append(name)
                continue
            if any(map(str.strip, row[len(header) or _MAX_COLUMNS :])):
                raise InputError(
                    f"{path}: the row of {name!r} has more cells than the header. Put quotes "
                    "around a cell that holds the separator."
                )
            for column in range(len(cells), len(header or row)):
                cells[column] = [""] * len(table.pictures)
            for column, values in cells.items():
                values.append(plain_cell(row[column]) if place != column < len(row) else "")
            if number == SEVERAL:
                table.ambiguous[len(table.pictures)] = name
            table.pictures.append(number)
    for column in sorted(cells.keys() - {place}):
        name = header[column] if header else ""
        table.columns[name if name and name not in table.columns else str(column + 1)] = cells[
            column
        ]
    return table


@lru_cache(2**17)
def plain_cell(cell: str) -> str:
    """
    >>> [plain_cell(cell) for cell in (" cat ", "3.0", "1.2E+01", "n03995372 85 1 499 272")]
    ['cat', '3', '12', 'n03995372']
    """
    text = (
        normalize("NFC", " ".join(cell.replace("\0", "").split())).encode(errors="replace").decode()
    )
    if _WHOLE_NUMBER.fullmatch(text) and (number := float(text.replace(",", "."))).is_integer():
        return str(int(number))
    return synset[1] if (synset := _SYNSET_WITH_BOXES.fullmatch(text)) else text


def _text_of(path: Path) -> str:
    cure = "Keep only the rows that you need, or store the data as parquet."
    check_limit(path, path.stat().st_size, "bytes", MAX_TABLE_BYTES, cure)
    content = path.read_bytes()
    check_limit(path, max(map(content.count, b"\n\r{")), "rows", MAX_TABLE_ROWS, cure)
    text = content.decode(
        chardet.detect(content, max_bytes=len(content) + 1)["encoding"] or "utf-8"
    )
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").strip("\ufeff\x1a\n")


def _rows(text: str, find: Find) -> tuple[Iterable[Row], int, Row]:
    """By the separator that names most pictures. With those pictures' column, and the header."""
    is_json = re.search(r'(?m)^[ \t]*(\[\s*)?(\{\s*|\[\s*)"', text[:10_000])
    lines = _json_lines(text) if is_json else text.split("\n")
    sample = lines[:_FIRST_LINES] + lines[_FIRST_LINES :: 1 + len(lines) // _SPREAD_LINES]
    parsers = [partial(_separated, separator) for separator in _SEPARATORS]
    if is_json:
        keys = {key: None for one in map(_record, sample) if isinstance(one, dict) for key in one}
        parsers = [partial(_from_json, list(keys))]
    readings = [(*_picture_column(list(parse(sample)), find), parse) for parse in parsers]
    count, place, header, parse = max(readings, key=lambda reading: reading[0])
    whole_lines = {line for line in sample if find(line) is not None}
    if len(whole_lines) >= max(1, count) and not re.search("[,;\t|]", "".join(whole_lines)):
        return ([line] for line in lines), 0, []  # A list of names.
    return parse(lines if count else []), place, header


def _separated(separator: str, lines: Iterable[str]) -> Iterator[Row]:
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _json_lines(text: str) -> list[str]:
    """One line for each record, also of an array, or a mapping to labels or lists of names."""
    try:
        whole = json.loads(text)
    except ValueError:
        return text.split("\n")
    if isinstance(whole, dict):
        lists = {key: value for key, value in whole.items() if isinstance(value, list)}
        names = [(one, key) for key in lists for one in lists[key] if isinstance(one, str)]
        if len(lists) == 1:
            whole = lists.popitem()[1]
        else:
            whole = names if any(len(one) > 1 for one in lists.values()) else whole.items()
    return [json.dumps(record) for record in whole]


def _record(line: str) -> Any:
    """Titles, comments and blank lines hold none."""
    line = line.strip().removesuffix(",")
    try:
        return json.loads(line) if line.startswith(("{", "[")) else []
    except ValueError as error:
        raise ValueError(f"the line {line[:60]!r} is not JSON") from error


def _from_json(keys: list[str], lines: Iterable[str]) -> Iterator[Row]:
    yield keys
    for record in map(_record, lines):
        values = map(record.get, keys) if isinstance(record, dict) else record
        single = (one[0] if isinstance(one, list) and len(one) == 1 else one for one in values)
        yield ["" if value is None else str(value) for value in single]


def _picture_column(rows: Sequence[Row], find: Find) -> tuple[int, int, Row]:
    """How many pictures it names, the column, and the header, which is empty if there is none.

    Where pictures are named by numbers, a column of labels or of row numbers names some too.
    """
    found: dict[int, dict[str, int]] = {}
    for number, row in enumerate(rows):
        if len(row) < 2:  # A title, or an empty row.
            continue
        for column, cell in enumerate(row):
            if is_picture(cell.strip()) or (cell and find(cell) is not None):
                found.setdefault(column, {}).setdefault(cell.strip(), number)
    if not found:
        return 0, 0, []
    counts = {column: sum(find(cell) is not None for cell in found[column]) for column in found}
    best = max(found, key=lambda column: (counts[column], len(found[column])))
    header = _header(rows[: min(found[best].values())][:_ROWS_ABOVE_THE_DATA], best)

    def rank(column: int) -> tuple[bool, ...]:
        words = header_words(header[column]) if column < len(header) else set()
        cells = list(found[column])
        counts_rows = all(c.isdecimal() and int(c) - i in (0, 1) for i, c in enumerate(cells[:9]))
        return (
            2 * counts[column] >= counts[best] and not words & LABEL_WORDS,
            is_picture(cells[0]),
            SEVERAL not in map(find, cells),
            bool(words & _PICTURE_WORDS),
            "id" in words,
            bool(words - {"unnamed", "index"}),
            counts[column] == counts[best],
            not counts_rows,
        )

    best = max(found, key=rank)
    return max(1, counts[best]), best, header


def _header(above: Sequence[Row], column: int) -> Row:
    """Titles may stand above it, and units or rows of absent pictures below."""
    rows = [row for row in above if len(row) > max(1, column) and any(map(str.strip, row))]
    known = _PICTURE_WORDS | LABEL_WORDS | {"id"}

    def usual_names(row: Row) -> int:
        return sum(bool(header_words(cell) & known) and not re.search(r"\d", cell) for cell in row)

    return [cell.strip() for cell in max(reversed(rows), key=usual_names, default=[])]
