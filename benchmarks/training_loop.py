"""Our clean epoch beside a bare PyTorch loop, and two one-thread processes beside one.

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
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer

from benchmarks import resources, subjects
from sdf_at.models import WideResNet

_IMAGES, _BATCH = 2560, 128


class Epoch(NamedTuple):
    seconds: float
    bare_seconds: float
    megabytes: float


class EpochLog(Callback):
    """Times each epoch, with its validation and checkpoint, and notes the memory after it.

    With `bare_data`, a bare loop's epoch follows each of ours, so both meet the same machine.
    """

    def __init__(self, path: str, bare_data: str | None = None) -> None:
        self._path, self._epochs, self._start = Path(path), list[Epoch](), 0.0
        self._bare = bare_loop(Path(bare_data)) if bare_data else lambda: None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._start:
            seconds = time.perf_counter() - self._start
            bare_seconds = resources.seconds_of(self._bare)
            self._epochs.append(Epoch(seconds, bare_seconds, resources.megabytes()))
        self._start = time.perf_counter()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)
        if trainer.is_global_zero:
            self._path.write_text(json.dumps(self._epochs))


def bare_loop(data: Path) -> Callable[[], None]:
    """An epoch with no augmentation, normalisation, logging or checkpoint."""
    images, labels = subjects.cifar(data, _IMAGES, "train")
    model = WideResNet(10, 2).to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, weight_decay=5e-4)

    def epoch() -> None:
        for rows in torch.randperm(_IMAGES).split(_BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()

    return epoch


def train_command(config: str, *flags: str) -> list[str]:
    """A run with no measurements, so that only training is timed."""
    names = ("minimum_norm", "autoattack_l2", "autoattack_linf", "curvature")
    quiet = [f"--callbacks.{name}.samples=0" for name in names]
    return [sys.executable, "-m", "sdf_at", "train", "--config", config, *quiet, *flags]


def logged_epochs(config: str, threads: int, *flags: str, **log_options: str) -> list[Epoch]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "epochs.json")
        callback = {
            "class_path": "benchmarks.training_loop.EpochLog",
            "init_args": {"path": str(log), **log_options},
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


def against_bare_loop(data: Path) -> None:
    flags = cifar_flags(data, _IMAGES, clean=6, adversarial=0, devices=1)
    _, *epochs = logged_epochs("cifar10-cpu", torch.get_num_threads(), *flags, bare_data=str(data))
    ours, bare, _ = map(statistics.median, zip(*epochs, strict=True))
    print(f"Clean epoch: {ours:.2f} s, bare loop {bare:.2f} s: {ours / bare:.2f} times", flush=True)


def two_against_one(data: Path) -> None:
    def seconds(devices: int) -> float:
        flags = cifar_flags(data, _IMAGES // 4, clean=0, adversarial=4, devices=devices)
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
    against_bare_loop(data)
    two_against_one(data)


if __name__ == "__main__":
    main()
