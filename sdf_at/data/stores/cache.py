"""Unpack a compressed file once, for all processes and later runs to read rows from."""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from sdf_at._core.errors import InputError
from sdf_at._core.files import replacing

_SPARE_BYTES = 2**28
_BYTES_WORTH_A_NOTICE = 2**27
_CURE = "Set XDG_CACHE_HOME to a folder with room, or store the images as an uncompressed npz file."


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sdf-at"


def unpack_once(source: Path, part: str, size: int, write: Callable[[BinaryIO], None]) -> Path:
    """The file that `write` makes of a part of `source`. It needs about `size` bytes."""
    status = source.stat()
    identity = repr((str(source.resolve()), part, status.st_size, status.st_mtime_ns))
    name = hashlib.sha256(identity.encode()).hexdigest()[:24]
    path = cache_folder() / "unpacked" / f"{source.stem[:40]}-{name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"):  # Every rank of a job gets here at once.
            if path.exists():
                return path
            check_room(source, size)
            if size > _BYTES_WORTH_A_NOTICE:
                print(f"Unpacking {source} once, as {size / 1e9:.1f} GB in {path}", file=sys.stderr)
            with replacing(path) as file:
                write(file)
    except OSError as error:
        raise InputError(f"{source} cannot be unpacked: {error}. {_CURE}") from error
    return path


def check_room(source: Path, size: int) -> None:
    free = shutil.disk_usage(cache_folder()).free
    if size + _SPARE_BYTES > free:
        raise InputError(
            f"{source} needs {size / 1e9:,.1f} GB more to be unpacked, and {cache_folder()} has "
            f"{free / 1e9:,.1f} GB free. {_CURE}"
        )
