import multiprocessing
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from sdf_at import InputError
from sdf_at.evaluation import Curvature
from sdf_at.runs.job.parts import fetch
from sdf_at.runs.job.pool import in_new_processes, in_this_process
from sdf_at.runs.job.progress import Pace
from sdf_at.runs.job.running import run_job
from tests.processes import CONTEXT


class Part(NamedTuple):
    title: str
    start: int
    passes: float


def test_a_spoilt_part_is_measured_again(tmp_path):
    files = {Part("curvature", start, 1): tmp_path / f"{start}.pt" for start in range(3)}
    performed = []

    def perform(part):
        performed.append(part.start)
        return Curvature(*torch.full((3, 1), part.start))

    run_job("Job", files, partial(in_this_process, perform))
    (tmp_path / "1.pt").write_bytes(b"PK half")
    outcomes = run_job("Job", files, partial(in_this_process, perform))
    assert performed == [0, 1, 2, 1]
    assert [int(outcome.hessian_norm) for outcome in outcomes.values()] == [0, 1, 2]


def test_only_our_records_are_unpickled(tmp_path):
    torch.save(Path("any other object"), tmp_path / "part.pt")
    assert fetch(tmp_path / "part.pt") is None


def test_the_time_left_goes_by_each_measurement_s_own_pace():
    pace = Pace()
    pace.note(Part("quick", 0, 100), 1)
    pace.note(Part("slow", 0, 100), 9)
    left = [Part("quick", 1, 200), Part("slow", 1, 100), Part("unseen", 0, 100)]
    assert pace.seconds_for(left) == pytest.approx(2 + 9 + 5)


def fail_the_first(part):
    if part.start == 0:
        raise InputError("on purpose")
    time.sleep(60)


def prepare_to_fail(device):
    return fail_the_first


def fail_to_prepare(device):
    raise InputError("on purpose")


@pytest.mark.parametrize("prepare", [prepare_to_fail, fail_to_prepare])
def test_after_a_failure_the_workers_stop(prepare, tmp_path, monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: CONTEXT)
    files = {Part("slow", start, 1): tmp_path / f"{start}.pt" for start in range(6)}
    others = set(multiprocessing.active_children())
    with pytest.raises(InputError, match="on purpose"):
        list(in_new_processes(prepare, [torch.device("cpu")] * 2, files))
    assert set(multiprocessing.active_children()) <= others and not list(tmp_path.iterdir())
