from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from sdf_at.evaluation import Curvature
from sdf_at.runs.job.parts import fetch
from sdf_at.runs.job.pool import in_this_process
from sdf_at.runs.job.progress import Pace
from sdf_at.runs.job.running import run_job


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
