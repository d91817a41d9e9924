"""Names from users' files stay text: they start no line, and a terminal obeys no code in them."""

import os
import re
import shlex
import sys
from collections.abc import Iterable

# Controls but for the tab, line breaks, overrides of the text's direction, and undecodable bytes.
_UNPRINTABLE = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    r"""One line, with control codes spelt out.

    >>> printable("\x1b[2Jcafé\n") == r"\x1b[2Jcafé\n"
    True
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def say(*lines: object, stderr: bool = False) -> None:
    """Print each argument as one line. The package prints through this, and never by itself."""
    text = "\n".join(printable(str(line)) for line in lines)
    print(text, file=sys.stderr if stderr else sys.stdout, flush=True)


def shell_command(words: Iterable[object]) -> str:
    r"""One printable line, which a shell reads back as these words.

    >>> say(shell_command(["ls", "my run", "a\nb"]))
    ls 'my run' $'a\x0ab'
    """
    return " ".join(_quoted(str(word)) for word in words)


def _quoted(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    spelt = (
        chr(byte) if bytes([byte]).isalnum() else rf"\x{byte:02x}" for byte in os.fsencode(word)
    )
    return f"$'{''.join(spelt)}'"
