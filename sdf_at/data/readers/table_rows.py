"""A CSV, TSV or JSON table as rows of text, however it was saved."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from sdf_at._core.errors import InputError
from sdf_at.data.readers.text import decode_text

MAX_TABLE_ROWS = 5_000_000
MAX_TABLE_BYTES = 2**29
_SEPARATORS = ",;\t| :"
_FIRST_LINES, _SPREAD_LINES = 100, 1000

Row = list[str]


@dataclass(frozen=True)
class Table:
    """`parsers` are the ways in which its `lines` might be read. `code_page` is a guessed one."""

    lines: list[str]
    parsers: list[Callable[[Iterable[str]], Iterator[Row]]]
    code_page: str | None

    @property
    def sample(self) -> list[str]:
        """The first lines, and some from all over."""
        step = 1 + len(self.lines) // _SPREAD_LINES
        return self.lines[:_FIRST_LINES] + self.lines[_FIRST_LINES::step]


def read_table(path: Path, is_known: Callable[[str], bool]) -> Table:
    """`is_known` tells the names of pictures and classes, which show the encoding."""
    cure = "Keep only the rows that you need, or store the data as parquet."
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, over the limit of {MAX_TABLE_BYTES:,}. {cure}"
        )
    text, code_page = decode_text(path.read_bytes(), is_known)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a\n")
    is_json = re.search(r'(?m)^[ \t]*(\[\s*)?(\{\s*|\[\s*)"', text[:10_000])
    if (rows := (is_json and text.count("{")) or text.count("\n")) > MAX_TABLE_ROWS:
        raise InputError(f"{path} has {rows:,} rows, over the limit of {MAX_TABLE_ROWS:,}. {cure}")
    if not is_json:
        parsers = [partial(_separated, separator) for separator in _SEPARATORS]
        return Table(text.split("\n"), list(parsers), code_page)
    lines = _json_lines(text)
    records = map(_record, islice(lines, _SPREAD_LINES))
    keys = list({key: None for record in records if isinstance(record, dict) for key in record})
    return Table(lines, [partial(_from_json, keys)], code_page)


def _separated(separator: str, lines: Iterable[str]) -> Iterator[Row]:
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _json_lines(text: str) -> list[str]:
    """One line for each record, also of a JSON array or of a mapping from names to labels."""
    try:
        whole = json.loads(text)
    except ValueError:
        return text.split("\n")
    if isinstance(whole, dict):
        lists = [value for value in whole.values() if isinstance(value, list)]
        whole = lists[0] if len(lists) == 1 else list(whole.items())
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
        yield list(map(_cell, map(record.get, keys) if isinstance(record, dict) else record))


def _cell(value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return "" if value is None else str(value)
