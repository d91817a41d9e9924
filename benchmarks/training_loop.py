"""Our clean epoch beside a bare PyTorch loop, and two one-thread processes beside one."""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from lightning import Callback, LightningModule, Trainer

from benchmarks import resources, subjects
from sdf_at._allocator import keep_freed_memory
from sdf_at.models import WideResNet

_IMAGES, _BATCH, _EPOCHS = 2560, 128, 4


class EpochLog(Callback):
    """Notes the time and memory at each epoch's start, so an epoch includes its checkpoint."""

    def __init__(self, path: str) -> None:
        self._path, self._marks = Path(path), list[tuple[float, float]]()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._marks.append((time.perf_counter(), resources.megabytes()))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)
        if trainer.is_global_zero:
            self._path.write_text(json.dumps(self._marks))


def train_command(config: str, *flags: str) -> list[str]:
    """A run with no measurements, so that only training is timed."""
    names = ("minimum_norm", "autoattack_l2", "autoattack_linf", "curvature")
    quiet = [f"--callbacks.{name}.samples=0" for name in names]
    return [sys.executable, "-m", "sdf_at", "train", "--config", config, *quiet, *flags]


def epoch_marks(config: str, threads: int, *flags: str) -> list[list[float]]:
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
        return json.loads(log.read_text())


def our_epoch(data: Path, threads: int, phase: str, images: int, devices: int = 1) -> float:
    """The median, after a first epoch that warms up. Validation is cut to a single image."""
    epochs = {"clean": 0, "adversarial": 0, phase: _EPOCHS}
    flags = [f"--model.{name}.epochs={count}" for name, count in epochs.items()]
    flags += [f"--data.root={data}", f"--data.train_samples={images}", "--data.validation=1"]
    flags += [f"--trainer.devices={devices}", "--trainer.accelerator=cpu", "--trainer.precision=32"]
    times = [mark[0] for mark in epoch_marks("cifar10-cpu", threads, *flags)[1:]]
    return statistics.median(end - start for start, end in itertools.pairwise(times))


def bare_epoch(data: Path) -> float:
    """No augmentation, normalisation, logging or checkpoint."""
    images, labels = subjects.cifar(data, _IMAGES, "train")
    model = WideResNet(10, 2).to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, weight_decay=5e-4)

    def epoch() -> None:
        for rows in torch.randperm(_IMAGES).split(_BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()

    epoch()
    return resources.seconds_of(epoch, _EPOCHS - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    keep_freed_memory()
    print(subjects.hardware())
    bare, ours = bare_epoch(data), our_epoch(data, torch.get_num_threads(), "clean", _IMAGES)
    print(f"Clean epoch: {ours:.2f} s, bare loop {bare:.2f} s: {ours / bare:.2f} times", flush=True)
    one, two = (our_epoch(data, 1, "adversarial", _IMAGES // 4, devices) for devices in (1, 2))
    print(
        f"Adversarial epoch: {one:.2f} s on one process, {two:.2f} s on two: {one / two:.2f} times"
    )


if __name__ == "__main__":
    main()
