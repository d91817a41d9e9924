"""Kill a run twenty times at random moments, and watch memory over ten times the usual steps."""

import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.training_loop import epoch_marks, train_command

_KILLS = 20
_RUN = ("--model.clean.epochs=60", "--model.adversarial.epochs=60", "--data.train_samples=128")


def finished_epochs(folder: Path) -> int:
    last = folder / "last.ckpt"
    return torch.load(last, weights_only=True)["epoch"] + 1 if last.exists() else 0


def run_and_kill(command: list[str], delay: float) -> tuple[int, int]:
    """Kill `delay` seconds after its first epoch's line. Returns that epoch and the last."""
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    epochs = (
        int(line.split()[2].partition("/")[0]) + 60 * line.startswith("Adversarial")
        for line in process.stdout
        if line.startswith(("Clean epoch", "Adversarial epoch"))
    )
    first = next(epochs)
    time.sleep(delay)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    return first, max([first, *epochs])


def kills(root: Path) -> None:
    """Epochs are two steps long, so that much of the time goes on writing checkpoints."""
    chance, lost, mid_save = random.Random(0), 0, 0
    start, folder = train_command("quickstart", *_RUN), root / "killed"
    resume = [*start[:4], "--resume", str(folder)]
    for kill in range(_KILLS):
        before = finished_epochs(folder)
        command = resume if kill else [*start, "--output", str(folder)]
        first, last = run_and_kill(command, chance.uniform(0, 0.6))
        mid_save += any(folder.glob(".*.partial"))
        # An epoch's line is printed before its checkpoint, so the next line proves it finished.
        lost += first != before + 1 or finished_epochs(folder) < last - 1
    reached = finished_epochs(folder)
    subprocess.run(resume, check=True, stdout=subprocess.DEVNULL)
    subprocess.run([*start, "--output", str(root / "whole")], check=True, stdout=subprocess.DEVNULL)
    killed, whole = (
        (root / name / "model.safetensors").read_bytes() for name in ("killed", "whole")
    )
    print(
        f"{_KILLS} kills up to epoch {reached} of 120, {mid_save} of them in mid-save: {lost} lost "
        f"a finished epoch. Weights equal an unbroken run's, bit for bit: {killed == whole}",
        flush=True,
    )


def memory() -> None:
    flags = ["--model.clean.epochs=80", "--model.adversarial.epochs=120"]
    flags += ["--callbacks.minimum_norm.samples=64", "--callbacks.curvature.samples=16"]
    used = [mark[1] for mark in epoch_marks("quickstart", torch.get_num_threads(), *flags)]
    shown = ", ".join(f"{used[epoch]:.0f} MB at epoch {epoch}" for epoch in (20, 80, 100, 150, 200))
    print(f"Resident memory over ten times the quickstart's steps: {shown}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kills(Path(scratch))
    memory()
