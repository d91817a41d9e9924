"""Files' names and tables' bytes as text, in whatever encoding and Unicode form they came."""

import codecs
import os
import re
from collections.abc import Callable
from contextlib import suppress
from unicodedata import normalize

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1250", "cp1253"]
_CODE_PAGES += ["cp1254", "cp1255", "cp1256", "cp874", "euc_jp", "koi8_r", "mac_roman", "cp850"]
_LINES_TO_GUESS_FROM = 200


def name_as_text(name: str) -> str:
    r"""A file's name in Unicode's composed form. Bytes that are not UTF-8 are read as Western.

    >>> name_as_text("jose\u0301") == name_as_text("jos\udce9") == "jos\xe9"
    True
    """
    if name.isascii():
        return name
    if re.search("[\udc80-\udcff]", name):
        content = os.fsencode(name)
        name = _decoded(content, "utf-8") or _decoded(content, "cp1252") or content.decode("latin1")
    return normalize("NFC", name)


def folded(text: str) -> str:
    """What is left of a name without its letter case, Unicode form and spacing."""
    return " ".join(normalize("NFKC", text).casefold().replace("_", " ").split())


def decode_text(content: bytes, is_known: Callable[[str], bool]) -> tuple[str, str | None]:
    """The text, and its code page if that had to be guessed.

    The code page that spells the most known names wins.
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    even, odd = (content[start:200:2].count(0) for start in (0, 1))
    wide = "utf-16-be" if even > odd else "utf-16-le"
    if encoding := next(marked, wide if 8 * (even + odd) > len(content[:200]) else None):
        return content.decode(encoding), None
    content = content.removeprefix(codecs.BOM_UTF8)
    if (text := _decoded(content, "utf-8")) is not None:
        return text, None
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:: 1 + len(lines) // _LINES_TO_GUESS_FROM])

    def known_names(page: str) -> int:
        cells = re.split(r'[\n,;|\t"]', _decoded(sample, page) or "")
        return sum(is_known(cell.strip()) for cell in cells if not cell.isascii())

    for page in sorted([*_likely_pages(sample), *_CODE_PAGES], key=known_names, reverse=True):
        if (text := _decoded(content, page)) is not None:
            return text, None if known_names(page) else page
    raise AssertionError("mac_roman decodes any bytes.")


def _likely_pages(sample: bytes) -> list[str]:
    """Western words have few accents in a row, and too few in all for a detector to go by."""
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return ["cp1252"]
    from charset_normalizer import from_bytes

    return [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]


def _decoded(content: bytes, encoding: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return content.decode(encoding)
    return None
