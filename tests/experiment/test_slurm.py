"""Jobs under a real one-node SLURM. SDF_AT_SLOW_TESTS=1 adds those that take minutes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

CANNOT_START = 77
SLOW = ["a_time_limit", "scancel", "an_array_of_seeds", "an_error_on_every_rank"]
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


def example_with(srun, folder, *flags):
    """The example script, with shell functions in the place of SLURM's commands."""
    script = f'srun() {{ {srun}; }}; scontrol() {{ echo "$@"; }}; source "$0" "$@"'
    command = ["bash", "-c", script, ROOT / "docs" / "examples" / "slurm.sh", *flags]
    variables = os.environ | {"SLURM_JOB_ID": "7"}
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["last.ckpt", "config.yaml"])
def test_an_early_warning_requeues_only_once_something_is_saved(name, tmp_path):
    steps = f"kill -USR1 $$; sleep 0.3; mkdir -p $run; touch $run/{name}; sleep 2; return 3"
    done = example_with(steps, tmp_path)
    assert (done.returncode, done.stdout) == (3, "requeue 7\n" * (name == "last.ckpt"))


def test_the_example_refuses_a_folder_that_it_would_not_resume(tmp_path):
    done = example_with("echo started", tmp_path, "--output=mine")
    assert (done.returncode, done.stdout) == (2, "") and "drop --output" in done.stderr
