"""Which files are pictures, and which picture a table's cell names."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from unicodedata import normalize

from sdf_at.data.readers.split_names import split_of

SEVERAL = -1
_MOST_ALIKE = 16  # Names that differ only in their suffix, letter case or leading zeros.
_SUFFIXES = {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".jif", ".pjpeg", ".mpo", ".bmp"}
_SUFFIXES |= {".dib", ".gif", ".tif", ".tiff", ".webp", ".avif", ".jp2", ".j2k", ".jpx", ".tga"}
_SUFFIXES |= {".ppm", ".pgm", ".pbm", ".pnm", ".pcx", ".qoi"}
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0+)?")


def name_as_text(name: str) -> str:
    r"""A file's name in Unicode's composed form. Bytes that are not UTF-8 are read as Western.

    >>> name_as_text("jose\u0301") == name_as_text("jos\udce9") == "jos\xe9"
    True
    """
    if name.isascii():
        return name
    if re.search("[\udc80-\udcff]", name):
        content = os.fsencode(name)
        for encoding in ("utf-8", "cp1252", "latin1"):
            with suppress(UnicodeDecodeError):
                return normalize("NFC", content.decode(encoding))
    return normalize("NFC", name)


def folded(text: str) -> str:
    """What is left of a name without its letter case, Unicode form and spacing."""
    return " ".join(normalize("NFKC", text).casefold().replace("_", " ").split())


def is_picture(name: str) -> bool:
    return name[name.rfind(".") :].lower() in _SUFFIXES


def stem_of(name: str) -> str:
    return name[: name.rfind(".")] if is_picture(name) else name


def loosely(name: str) -> str:
    """Without what a spreadsheet or a typist changes: suffix, letter case and leading zeros.

    >>> loosely("007.PNG"), loosely("7.0"), loosely("Sea_Lion")
    ('7', '7', 'sea lion')
    """
    name = folded(stem_of(name))
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(name)) else name


class PictureIndex:
    """Finds some of the `paths`, those with the given `numbers`, by the ends of their paths."""

    def __init__(self, paths: Sequence[str], numbers: Sequence[int]) -> None:
        self._paths, self._numbers = paths, numbers
        self._indexes: dict[int, dict[str, tuple[int, ...]]] = {}
        self._depth = 1 + max((paths[number].count("/") for number in numbers), default=0)

    def find(self, cell: str) -> int | None:
        """The picture's number, or `SEVERAL`. The closest spelling and the longest path decide."""
        parts = name_as_text(cell.strip()).replace("\\", "/").split("/")
        for depth in range(min(len(parts), self._depth), 0, -1):
            found = self._index(depth).get(_spelt(loosely, parts, depth), ())
            if len(found) > 1:
                found = self._closest(found, parts, depth)
            if len(found) > 1:
                return SEVERAL
            if found:
                is_it = depth == len(parts) or self._agrees("/".join(parts[:-1]), found[0])
                return found[0] if is_it else None
        return None

    def _closest(self, found: tuple[int, ...], parts: list[str], depth: int) -> tuple[int, ...]:
        if len(found) >= _MOST_ALIKE:
            return found
        for spelling in (str, stem_of):
            wanted = _spelt(spelling, parts, depth)
            if same := tuple(n for n in found if _spelt(spelling, self._parts(n), depth) == wanted):
                return same
        return found

    def _agrees(self, folder: str, number: int) -> bool:
        """test/1.png is not train/1.png, though old/1.png may be."""
        splits = {split_of(folder), split_of(self._paths[number].rpartition("/")[0])}
        return len(splits - {None}) < 2

    def _parts(self, number: int) -> list[str]:
        return name_as_text(self._paths[number]).split("/")

    def _index(self, depth: int) -> dict[str, tuple[int, ...]]:
        if depth not in self._indexes:
            index = self._indexes[depth] = {}
            for number in self._numbers:
                key = _spelt(loosely, self._parts(number), depth)
                index[key] = (*index.get(key, ()), number)[:_MOST_ALIKE]
        return self._indexes[depth]


def _spelt(spelling: Callable[[str], str], parts: list[str], depth: int) -> str:
    return "/".join(map(spelling, parts[-depth:]))
