import multiprocessing
import time
from functools import partial
from multiprocessing import forkserver
from pathlib import Path

import pytest
import torch
from filelock import FileLock

from sdf_at import InputError
from sdf_at.evaluation import LossCurvature
from sdf_at.runs.job.parts import Part, Task, fetch
from sdf_at.runs.job.pool import in_new_processes
from sdf_at.runs.job.progress import Pace
from tests.processes import CONTEXT, Child


def test_a_spoilt_part_and_any_other_object_count_as_missing(tmp_path):
    torch.save(Path("any other object"), tmp_path / "other.pt")
    (tmp_path / "spoilt.pt").write_bytes(b"PK half")
    assert [fetch(file) for file in tmp_path.iterdir()] == [None, None]


def test_the_time_left_goes_by_each_measurement_s_own_pace():
    quick, slow = Part(0, 0, 100), Part(1, 0, 100)
    pending = [quick, slow, Part(0, 100, 300), Part(1, 100, 200), Part(2, 0, 100)]
    pace = Pace([Task(LossCurvature(100), 300, 100)] * 3, pending)
    pace.note(quick, 1)
    pace.note(slow, 9)
    assert pace.seconds_left() == pytest.approx(2 + 9 + 5)


def fail_the_first(number):
    if number == 0:
        raise InputError("on purpose")
    time.sleep(60)


def prepare_nothing(device):
    return ()


def fail_to_prepare(device):
    raise InputError("on purpose")


@pytest.mark.parametrize("prepare", [prepare_nothing, fail_to_prepare])
def test_after_a_failure_the_workers_stop(prepare, monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: CONTEXT)
    jobs = [partial(fail_the_first, number) for number in range(6)]
    others = set(multiprocessing.active_children())
    with pytest.raises(InputError, match="on purpose"):
        list(in_new_processes(prepare, [torch.device("cpu")] * 2, jobs))
    assert set(multiprocessing.active_children()) <= others


def hold_a_lock(file):
    with FileLock(file.with_suffix(".lock")):
        file.touch()
        time.sleep(600)


def start_a_worker(file):
    forkserver._forkserver.ensure_running = lambda: None  # The one that started this process is.
    multiprocessing.get_context = lambda method: CONTEXT
    list(in_new_processes(prepare_nothing, [torch.device("cpu")], [partial(hold_a_lock, file)]))


def test_a_worker_ends_when_its_parent_is_killed(tmp_path):
    parent = Child(start_a_worker, started := tmp_path / "started")
    while not started.exists():
        assert parent.process.is_alive(), parent.output
        time.sleep(0.05)
    parent.process.kill()
    with FileLock(started.with_suffix(".lock"), timeout=60) as lock:
        assert lock.is_locked
