"""Every write goes through here, so that a kill or a full disk never leaves half of one."""

import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from sdf_at._core.errors import InputError


class WriteError(OSError):
    def __str__(self) -> str:
        return f"Could not write {self.filename} ({self.strerror}). The earlier files are whole."


@contextmanager
def naming_failed_writes(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save wraps it.
        if isinstance(error, WriteError) or not isinstance(cause, OSError):
            raise
        raise WriteError(cause.errno, cause.strerror or str(cause), str(path)) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes `path`'s place only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    with naming_failed_writes(path):
        partial.unlink(missing_ok=True)  # A killed writer's, or one that is now overtaken.
        file = partial.open("xb")
        ours = os.fstat(file.fileno())
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
                if not _is_file(partial, ours):
                    raise OSError("another process writes it too")
            partial.replace(path)
        except BaseException:
            if _is_file(partial, ours):
                partial.unlink()
            raise


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Give a folder to fill, which takes `path`'s name only once it is whole."""
    with TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        (whole := Path(scratch, path.name)).mkdir()
        yield whole
        whole.rename(path)


def _is_file(path: Path, wanted: os.stat_result) -> bool:
    return path.exists() and os.path.samestat(path.stat(), wanted)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def copy_file(source: Path, path: Path) -> None:
    with source.open("rb") as original, replacing(path) as file:
        shutil.copyfileobj(original, file)


def append_line(path: Path, line: str) -> None:
    """For logs. A failed write is taken back; readers must skip a last line that a kill cut."""
    with naming_failed_writes(path):
        size = path.stat().st_size
        try:
            with path.open("ab") as file:
                file.write(line.encode(errors="backslashreplace"))
        except OSError:
            with suppress(OSError):
                os.truncate(path, size)
            raise


def make_output_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be made ({error.strerror}). Choose another --output."
        ) from error


def file_name(model: str) -> str:
    """A model's name, as a part of a path.

    >>> file_name("hf:microsoft/resnet-50")
    'hf-microsoft-resnet-50'
    """
    return "".join(c if c.isalnum() or c in "-_." else "-" for c in model).strip(".") or "model"


def numbered(folder: Path) -> Iterator[Path]:
    """The folder, then `folder-2`, `folder-3` and so on."""
    yield folder
    whole = folder.resolve() if folder.name in ("", "..") else folder
    for number in itertools.count(2):
        yield whole.with_name(f"{whole.name}-{number}")
