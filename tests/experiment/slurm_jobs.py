"""What test_slurm.py does beside a real SLURM. The arguments name functions to run there."""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import torch
from lightning import Callback

from sdf_at.cli import main
from tests.experiment.wandb_server import logged_in
from tests.helpers import ROOT, SABOTAGE, TINY_CONFIG, same_weights, train, weights_of

TWO_TASKS = ["--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1"]
STALL = f'--trainer.callbacks+={{"class_path": "{__spec__.name}.Stall"}}'
_SECONDS_AT_MOST = 600


class Stall(Callback):
    """Until its job is requeued, a run gets no further than the middle of its third epoch."""

    def on_before_backward(self, trainer, pl_module, loss):
        while trainer.global_step == 10 and "SLURM_RESTART_COUNT" not in os.environ:
            Path("stalled").touch()
            time.sleep(0.1)


def output_of(*command):
    return subprocess.check_output(command, text=True).strip()


def wait_until(condition):
    deadline = time.monotonic() + _SECONDS_AT_MOST
    while not condition():
        assert time.monotonic() < deadline, output_of("squeue")
        time.sleep(0.5)


def finished(job):
    """Its record, and its log."""
    wait_until(lambda: not output_of("squeue", "--noheader"))
    log = "".join(file.read_text() for file in Path().glob(f"slurm-{job}*.out"))
    print(log)
    return output_of("scontrol", "show", "job", job), log


def wait_for_the_stall(job):
    wait_until(lambda: Path("stalled").exists() or not output_of("squeue", "--noheader"))
    assert Path("stalled").exists(), finished(job)


def submit_example(options, *flags):
    script = (ROOT / "docs" / "examples" / "slurm.sh").read_text()
    Path("job.sh").write_text(script.replace("#SBATCH --gres=gpu:4\n", ""))
    Path("stalled").unlink(missing_ok=True)
    return output_of("sbatch", "--parsable", *options, "job.sh", "--config", TINY_CONFIG, *flags)


def two_tasks_with_and_without_srun():
    command = f"--wrap=sdf-at train --config {TINY_CONFIG} --trainer.devices 2"
    without_srun = output_of("sbatch", "--parsable", *TWO_TASKS, command)
    record, log = finished(job := submit_example(TWO_TASKS))
    assert "ExitCode=0:0" in record and "CPU, 2 processes" in log
    assert Path(f"checkpoints/job-{job}/model.safetensors").exists()
    record, log = finished(without_srun)
    assert "ExitCode=2:0" in record and "Put srun before the command" in log


def a_time_limit():
    """The limit is set once the run has stalled: one minute, unless the machine is busy."""
    with logged_in(Path.cwd()) as server:
        job = submit_example([*TWO_TASKS, "--time=20"], STALL, "--wandb.mode=auto")
        wait_for_the_stall(job)
        minutes, seconds = map(int, output_of("squeue", "-h", "-o%M").split(":"))
        print("Minutes allowed:", limit := minutes + 1 + (seconds > 30))
        output_of("scontrol", "update", f"JobId={job}", f"TimeLimit={limit}")
        wait_until(lambda: "Restarts=1" in output_of("scontrol", "show", "job", job))
        output_of("scontrol", "update", f"JobId={job}", "TimeLimit=20")
        record, log = finished(job)
    assert "ExitCode=0:0" in record and "Restarts=1" in record and "Resuming in" in log
    assert [folder.name for folder in Path("checkpoints").iterdir()] == [f"job-{job}"]
    (tracked,) = server.runs.values()
    assert tracked.exit_codes == [1, 0] and "Traceback" not in log
    finished(unbroken := submit_example(TWO_TASKS))
    assert same_weights(*(weights_of(Path(f"checkpoints/job-{one}")) for one in (job, unbroken)))


def scancel():
    job = submit_example(["--nodes=1", "--ntasks-per-node=1"], STALL)
    wait_for_the_stall(job)
    output_of("scancel", job)
    record, _ = finished(job)
    assert "JobState=CANCELLED" in record and "Restarts=0" in record
    folder = Path(f"checkpoints/job-{job}")
    assert torch.load(folder / "last.ckpt")["global_step"] == 8
    assert (folder / "report.html").exists()
    with patch.dict(os.environ, SLURM_RESTART_COUNT="1"):
        assert main(["train", "--resume", str(folder)]) == 0
    assert same_weights(weights_of(folder), weights_of(train(Path("unbroken"))))


def an_array_of_seeds():
    finished(job := submit_example(["--nodes=1", "--ntasks-per-node=1", "--array=1-2"]))
    folders = [Path(f"checkpoints/job-{job}_{seed}") for seed in (1, 2)]
    assert not same_weights(*map(weights_of, folders))
    assert "±" in output_of("sdf-at", "compare", *folders)


def an_error_on_every_rank():
    with patch.dict(os.environ, SABOTAGE="crash 6"):
        record, log = finished(job := submit_example(TWO_TASKS, SABOTAGE))
    assert "ExitCode=1:0" in record and "CrashError" in log
    assert Path(f"checkpoints/job-{job}/report.html").exists()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
        print("Passed:", name, flush=True)
