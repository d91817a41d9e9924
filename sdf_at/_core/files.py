"""Write files so that a kill or a full disk never leaves half of one."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sdf_at._core.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes `path`'s place only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def make_output_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be made ({error.strerror}). Choose another --output."
        ) from error


def numbered(folder: Path) -> Iterator[Path]:
    """The folder, then `folder-2`, `folder-3` and so on."""
    yield folder
    whole = folder.resolve() if folder.name in ("", "..") else folder
    for number in itertools.count(2):
        yield whole.with_name(f"{whole.name}-{number}")
