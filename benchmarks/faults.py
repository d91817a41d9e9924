"""Kill a run twenty times at random moments, and watch memory over ten times the usual steps."""

import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.training_loop import logged_epochs, train_command

_KILLS = 20
_CLEAN, _ADVERSARIAL = 20, 50  # A run gets two or three epochs further between kills.
_RUN = (
    f"--model.clean.epochs={_CLEAN}",
    f"--model.adversarial.epochs={_ADVERSARIAL}",
    "--data.train_samples=128",
)


def finished_epochs(folder: Path) -> int:
    last = folder / "last.ckpt"
    return torch.load(last, weights_only=True)["epoch"] + 1 if last.exists() else 0


def run_and_kill(command: list[str], delay: float) -> tuple[int, int]:
    """Kill `delay` epochs after its second epoch's line. Returns its first and last epoch."""
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    epochs = (
        int(line.split()[2].partition("/")[0]) + _CLEAN * line.startswith("Adversarial")
        for line in process.stdout
        if line.startswith(("Clean epoch", "Adversarial epoch"))
    )
    first, start = next(epochs), time.perf_counter()
    second = next(epochs)
    time.sleep(delay * (time.perf_counter() - start))
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    return first, max([second, *epochs])


def kills(root: Path) -> None:
    """Epochs are two steps long, so that much of the time goes on writing checkpoints."""
    chance, lost, mid_save = random.Random(0), 0, 0
    start, folder = train_command("quickstart", *_RUN), root / "killed"
    resume = [*start[:4], "--resume", str(folder)]
    for kill in range(_KILLS):
        before, began = finished_epochs(folder), time.time()
        command = resume if kill else [*start, "--output", str(folder)]
        first, last = run_and_kill(command, chance.uniform(0, 1.2))
        for partial in folder.glob(".*.partial"):
            mid_save += partial.stat().st_mtime > began
        # An epoch's line is printed before its checkpoint, so the next line proves it finished.
        lost += first != before + 1 or finished_epochs(folder) < last - 1
    reached = finished_epochs(folder)
    subprocess.run(resume, check=True, stdout=subprocess.DEVNULL)
    subprocess.run([*start, "--output", str(root / "whole")], check=True, stdout=subprocess.DEVNULL)
    killed, whole = (
        (root / name / "model.safetensors").read_bytes() for name in ("killed", "whole")
    )
    print(
        f"{_KILLS} kills up to epoch {reached}, the phases switching at {_CLEAN}; {mid_save} in "
        f"mid-save; {lost} lost a finished epoch. Weights equal an unbroken run's, bit for bit: "
        f"{killed == whole}",
        flush=True,
    )


def memory() -> None:
    flags = ["--model.clean.epochs=80", "--model.adversarial.epochs=120"]
    flags += ["--callbacks.minimum_norm.samples=64", "--callbacks.curvature.samples=16"]
    used = logged_epochs("quickstart", torch.get_num_threads(), *flags)
    shown = ", ".join(
        f"{used[n - 1].megabytes:.0f} MB at epoch {n}" for n in (20, 80, 100, 150, 200)
    )
    print(f"Resident memory over ten times the quickstart's steps: {shown}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kills(Path(scratch))
    memory()
