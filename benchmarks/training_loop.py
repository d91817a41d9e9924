"""An adversarial epoch on two one-thread processes, beside one.

Each figure is a median over epochs, after a first one that warms up.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from lightning import Callback, LightningModule, Trainer

from benchmarks import resources, subjects

_IMAGES = 640


class Epoch(NamedTuple):
    seconds: float
    megabytes: float


class EpochLog(Callback):
    """Times each epoch, with its validation and checkpoint, and notes the memory after it."""

    def __init__(self, path: str) -> None:
        self._path, self._epochs, self._start = Path(path), list[Epoch](), 0.0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._start:
            seconds = time.perf_counter() - self._start
            self._epochs.append(Epoch(seconds, resources.megabytes()))
        self._start = time.perf_counter()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)
        if trainer.is_global_zero:
            self._path.write_text(json.dumps(self._epochs))


def train_command(config: str, *flags: str) -> list[str]:
    """A run with no measurements, so that only training is timed."""
    names = ("minimum_norm", "autoattack_l2", "autoattack_linf", "curvature")
    quiet = [f"--callbacks.{name}.samples=0" for name in names]
    return [sys.executable, "-m", "sdf_at", "train", "--config", config, *quiet, *flags]


def logged_epochs(config: str, threads: int, *flags: str) -> list[Epoch]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "epochs.json")
        callback = {
            "class_path": "benchmarks.training_loop.EpochLog",
            "init_args": {"path": str(log)},
        }
        own = [f"--output={folder}/run", f"--trainer.callbacks+={json.dumps(callback)}"]
        subprocess.run(
            train_command(
                config, *own, "--wandb.mode=offline", "--trainer.limit_test_batches=0", *flags
            ),
            env=os.environ | {"OMP_NUM_THREADS": str(threads)},
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return [Epoch(*epoch) for epoch in json.loads(log.read_text())]


def cifar_flags(data: Path, images: int, clean: int, adversarial: int, devices: int) -> list[str]:
    """Validation is cut to a single image."""
    flags = [f"--model.clean.epochs={clean}", f"--model.adversarial.epochs={adversarial}"]
    flags += [f"--data.root={data}", f"--data.train_samples={images}", "--data.validation=1"]
    flags += [f"--trainer.devices={devices}", "--trainer.accelerator=cpu", "--trainer.precision=32"]
    return flags


def two_against_one(data: Path) -> None:
    def seconds(devices: int) -> float:
        flags = cifar_flags(data, _IMAGES, clean=0, adversarial=4, devices=devices)
        _, *epochs = logged_epochs("cifar10-cpu", 1, *flags)
        return statistics.median(epoch.seconds for epoch in epochs)

    one, two = seconds(1), seconds(2)
    print(
        f"Adversarial epoch: {one:.2f} s on one process, {two:.2f} s on two: {one / two:.2f} times"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    print(subjects.hardware())
    two_against_one(data)


if __name__ == "__main__":
    main()
