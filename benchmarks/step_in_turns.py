"""A recipe's training step, data loading included, beside that of another checkout.

Both are real runs. They take turns, so both meet the same machine, and one sleeps while the other
works. Further flags go to both runs. Run this file by its path, from any folder.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

_FIRST_STEPS, _BATCH_SIZE, _MARK = 4, 256, "turn:"


def run_in_turns(flags: list[str]) -> None:
    """Train, and after each step report its time and wait for a line."""
    from lightning import Callback

    from sdf_at.cli import main

    class Turns(Callback):
        began = (0.0, 0.0)

        def on_train_batch_start(
            self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
        ) -> None:
            cpu, wall = time.process_time() - self.began[0], time.perf_counter() - self.began[1]
            print(f"\n{_MARK}", cpu, wall, flush=True)
            if not sys.stdin.readline():
                os._exit(0)
            self.began = time.process_time(), time.perf_counter()

    Turns.__qualname__ = "Turns"
    globals()["Turns"] = Turns
    main(["train", *flags, "--trainer.callbacks+=__main__.Turns"])


def take_turn(run: subprocess.Popen[str], *, first: bool = False) -> list[float]:
    """A step's milliseconds of CPU time and of wall time."""
    assert run.stdin and run.stdout
    if not first:
        print(file=run.stdin, flush=True)
    line = next((line for line in run.stdout if line.startswith(_MARK)), None)
    if line is None:
        sys.exit("A run ended early.")
    return [1000 * float(seconds) for seconds in line.split()[1:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--config", default="speedrun")
    parser.add_argument("--turns", type=int, default=64)
    options, flags = parser.parse_known_args()
    images = (options.turns + _FIRST_STEPS + 1) * _BATCH_SIZE
    flags[:0] = [f"--config={options.config}", f"--data.root={options.data.resolve()}"]
    flags += [f"--data.train_samples={images}", "--data.validation=8", "--model.clean.epochs=0"]
    flags += ["--wandb.mode=disabled", "--trainer.devices=1", "--trainer.accelerator=cpu"]
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            subprocess.Popen(
                [sys.executable, Path(__file__).resolve(), "--run", *flags, f"--output={name}"],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(root.resolve())},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for name, root in (("other", options.other), ("this", Path(__file__).parents[1]))
        ]
        for first in (True, *[False] * _FIRST_STEPS):  # They load, and then warm up.
            for run in runs:
                take_turn(run, first=first)
        turns = [[take_turn(run) for run in runs] for _ in range(options.turns)]
        for run in runs:
            run.communicate()
    for index, clock in enumerate(("CPU", "Wall")):
        other, this = ([turn[side][index] for turn in turns] for side in (0, 1))
        before, now = statistics.mean(other), statistics.mean(this)
        ratios = [one / two for one, two in zip(other, this, strict=True)]
        low, middle, high = statistics.quantiles(ratios)
        print(
            f"{clock} time a step: {before:.0f} ms there, {now:.0f} ms here: {before / now:.2f} "
            f"times as fast (quartiles of the turns: {low:.2f}, {middle:.2f}, {high:.2f})"
        )


if __name__ == "__main__":
    run_in_turns(sys.argv[2:]) if sys.argv[1:2] == ["--run"] else main()
