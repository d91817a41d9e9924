"""One owner for a folder, with and without the system's lock."""

import errno
import os
import signal
import socket
import time

import filelock
import pytest

from sdf_at._core import locks
from sdf_at._core.files import numbered
from sdf_at._core.locks import FolderInUseError, owning, owning_first
from tests.processes import Child

LEASE_SECONDS = 1.5


def without_system_locks(*arguments, **options):
    raise OSError(errno.ENOSYS, "Function not implemented")


def hold(folder, is_elsewhere):
    locks.LEASE_SECONDS = LEASE_SECONDS
    if is_elsewhere:
        filelock.lock_descriptor = without_system_locks
        socket.gethostname = lambda: "another-machine"
    with owning(folder):
        if not (worker := os.fork()):
            time.sleep(600)
        print(worker, flush=True)
        time.sleep(600)


@pytest.fixture
def start_owner(tmp_path, monkeypatch):
    """Another process, with a data worker that outlives it."""
    monkeypatch.setattr(locks, "LEASE_SECONDS", LEASE_SECONDS)
    started = []

    def start(is_elsewhere):
        owner = Child(hold, tmp_path / "run", is_elsewhere)
        while not owner.output:
            time.sleep(0.05)
        started.append((owner, int(owner.output)))
        assert ("another-machine" in (tmp_path / "run" / ".lock").read_text()) == is_elsewhere
        return owner.process

    yield start
    for owner, worker in started:
        owner.process.kill()
        os.kill(worker, signal.SIGKILL)


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_living_owner_keeps_a_folder_and_a_killed_one_does_not(
    start_owner, tmp_path, is_elsewhere
):
    owner = start_owner(is_elsewhere)
    with pytest.raises(FolderInUseError), owning(tmp_path / "run"):
        pass
    owner.kill()
    owner.join()
    with owning(tmp_path / "run") as folder:
        pass
    assert not list(folder.iterdir())


def test_a_suspended_owner_keeps_its_folder(start_owner, tmp_path):
    os.kill(start_owner(False).pid, signal.SIGSTOP)
    with owning_first(numbered(tmp_path / "run"), lambda folder: True) as folder:
        assert folder.name == "run-2"


def test_an_owner_that_was_taken_for_dead_stops(start_owner, tmp_path):
    os.kill((owner := start_owner(True)).pid, signal.SIGSTOP)
    with owning(tmp_path / "run"):
        os.kill(owner.pid, signal.SIGCONT)
        owner.join(60)
    assert owner.exitcode == 1
