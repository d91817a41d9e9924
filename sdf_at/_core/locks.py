"""One process at a time owns an output folder.

The system's lock answers at once and outlasts a suspension, but many shared file systems keep it to
one machine. So the owner also renews a lease, which others take over once it has stood still.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from sdf_at._core.errors import InputError
from sdf_at._core.files import make_output_folder, naming_failed_writes
from sdf_at._core.text import say

LEASE_SECONDS = 30.0
_LEASE = ".lock"

_locked: set[int] = set()


class FolderInUseError(InputError):
    def __init__(self, folder: Path) -> None:
        super().__init__(f"{folder} is in use by another process. Wait for that one, or stop it.")


@contextmanager
def owning(folder: Path) -> Iterator[Path]:
    """Makes the folder if need be."""
    make_output_folder(folder)
    with _system_lock(folder), _lease(folder):
        yield folder


@contextmanager
def owning_first(folders: Iterable[Path], is_free: Callable[[Path], bool]) -> Iterator[Path]:
    """The first of endless `folders` that is free and has no owner."""
    for folder in filter(is_free, folders):
        with ExitStack() as stack:
            try:
                stack.enter_context(owning(folder))
            except FolderInUseError:
                continue
            if is_free(folder):  # Its last owner may have filled it meanwhile.
                yield folder
                return


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):  # Where a folder cannot be locked, the lease does alone.
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            if not filelock.lock_descriptor(descriptor, blocking=False):
                raise FolderInUseError(folder)
            _locked.add(descriptor)
            stack.callback(_locked.discard, descriptor)
        yield


@contextmanager
def _lease(folder: Path) -> Iterator[None]:
    def stop_if_taken(loss: filelock.LeaseCompromise) -> None:
        if loss.reason == "owner-changed":
            with suppress(OSError):
                say(f"error: another process took over {folder}.", stderr=True)
            os._exit(1)  # Stopping in good order would write there.

    path = folder.absolute() / _LEASE
    lease = filelock.SoftFileLease(path, lease_duration=LEASE_SECONDS, on_compromise=stop_if_taken)

    def is_acquired(seconds: float) -> bool:
        with suppress(filelock.Timeout):
            lease.acquire(timeout=seconds)
        return lease.is_locked

    with naming_failed_writes(folder / _LEASE):
        if not is_acquired(LEASE_SECONDS / 30):
            say(f"Waiting to see if the last owner of {folder} still runs", stderr=True)
            if not is_acquired(1.2 * LEASE_SECONDS):
                raise FolderInUseError(folder)
    try:
        yield
    finally:
        lease.release()


def _close_inherited_locks() -> None:
    """A forked data worker would hold a killed owner's lock."""
    while _locked:
        os.close(_locked.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_locks)
