"""Names from users' files stay text: a terminal must not obey the control codes in them."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

# Controls but for tab and newline, overrides of the text's direction, and undecodable bytes.
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# These print our messages. Other packages draw progress bars and colours with control codes.
_PLAIN_WRITERS = ("sdf_at", "argparse", "jsonargparse")


def printable(text: str) -> str:
    r"""Control codes are spelt out.

    >>> print(printable("\x1b[2Jcafé"))
    \x1b[2Jcafé
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


@contextmanager
def printing_plain_text() -> Iterator[None]:
    """All that this package prints in the block is made printable, in the stream's encoding."""
    output, errors = (cast(TextIO, _PlainStream(one)) for one in (sys.stdout, sys.stderr))
    with redirect_stdout(output), redirect_stderr(errors):
        yield


class _PlainStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        writer = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
        if writer.partition(".")[0] in _PLAIN_WRITERS:
            encoding = self._stream.encoding or "utf-8"
            text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
