"""Unpack a compressed file once, for all processes and later runs to read rows from."""

import hashlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from sdf_at._core.errors import InputError
from sdf_at._core.files import replacing
from sdf_at._core.records import digest_of
from sdf_at._core.text import say

_SPARE_BYTES = 2**28
_BYTES_WORTH_A_NOTICE = 2**27
_SAMPLES, _BYTES_IN_A_SAMPLE = 64, 2**18
_CURE = "Set XDG_CACHE_HOME to a folder with room, or store the images as an uncompressed npz file."


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sdf-at"


def unpack_once(source: Path, part: str, size: int, write: Callable[[BinaryIO], None]) -> Path:
    """The file that `write` makes of a part of `source`. It needs about `size` bytes."""
    name = digest_of([part, _fingerprint(source)])[:24]
    path = cache_folder() / "unpacked" / f"{source.stem[:40]}-{name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"):  # Every rank of a job gets here at once.
            if path.exists():
                return path
            check_room(source, size)
            if size > _BYTES_WORTH_A_NOTICE:
                say(f"Unpacking {source} once, as {size / 1e9:.1f} GB in {path}", stderr=True)
            with replacing(path) as file:
                write(file)
    except OSError as error:
        raise InputError(f"{source} cannot be unpacked: {error}. {_CURE}") from error
    return path


def _fingerprint(source: Path) -> list[object]:
    """Copying or unzipping can give other content the same size and date, so that is sampled too.

    A zip file's last bytes hold the checksums of all its arrays.
    """
    status, digest = source.stat(), hashlib.sha256()
    last = max(0, status.st_size - _BYTES_IN_A_SAMPLE)
    with source.open("rb") as file:
        for start in [*range(0, last, max(_BYTES_IN_A_SAMPLE, last // _SAMPLES)), last]:
            file.seek(start)
            digest.update(file.read(_BYTES_IN_A_SAMPLE))
    return [source.resolve(), status.st_size, status.st_mtime_ns, digest.hexdigest()]


def check_room(source: Path, size: int) -> None:
    free = shutil.disk_usage(cache_folder()).free
    if size + _SPARE_BYTES > free:
        raise InputError(
            f"{source} needs {size / 1e9:,.1f} GB more to be unpacked, and {cache_folder()} has "
            f"{free / 1e9:,.1f} GB free. {_CURE}"
        )
