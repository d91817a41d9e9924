"""Jobs under a real one-node SLURM. SDF_AT_SLOW_TESTS=1 adds those that take minutes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CANNOT_START = 77
SLOW = ["a_one_minute_time_limit", "scancel", "an_array_of_seeds", "an_error_on_every_rank"]
on_request = pytest.mark.skipif(
    not os.environ.get("SDF_AT_SLOW_TESTS"), reason="slow: set SDF_AT_SLOW_TESTS=1"
)


@pytest.mark.parametrize(
    "jobs",
    ["two_tasks_with_and_without_srun", *(pytest.param(name, marks=on_request) for name in SLOW)],
)
def test_under_a_real_slurm(jobs, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    cluster = Path(__file__).with_name("local_slurm.sh")
    command = [cluster, sys.executable, "-m", f"{__package__}.slurm_jobs", jobs]
    done = subprocess.run(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    if done.returncode == CANNOT_START:
        pytest.skip(f"SLURM cannot start here: {done.stderr.strip()}")
    assert done.returncode == 0, done.stderr
