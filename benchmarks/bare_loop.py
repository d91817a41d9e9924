"""An adversarial epoch through the command and a user's own Trainer, beside a bare PyTorch loop.

All have the same network, adversary, optimiser and random images, with no augmentation and no
validation. A bare epoch follows each of ours, so both meet the same machine.
"""

import argparse
import contextlib
import io
import json
import statistics
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import resources, subjects
from sdf_at import cli
from sdf_at.models import WideResNet
from sdf_at.training import AdversarialTraining, Phase, SuperDeepFool

_EPOCHS, _RATE, _BUDGET = 4, 1e-3, 3


class Case(NamedTuple):
    depth: int
    width: int
    stem_stride: int
    classes: int
    side: int
    batch_size: int
    steps: int

    def network(self) -> WideResNet:
        sizes = {"classes": self.classes, "stem_stride": self.stem_stride}
        return WideResNet(self.depth, self.width, **sizes)

    def data(self, count: int) -> tuple[Tensor, Tensor]:
        pixels = torch.randint(256, (count, 3, self.side, self.side), dtype=torch.uint8)
        return pixels, torch.arange(count) % self.classes

    def loader(self) -> DataLoader:
        pixels, labels = self.data(self.steps * self.batch_size)
        return DataLoader(TensorDataset(pixels / 255, labels), self.batch_size, shuffle=True)


CASES = (
    Case(10, 1, 4, classes=10, side=32, batch_size=1, steps=200),
    Case(10, 1, 1, classes=1000, side=32, batch_size=256, steps=4),
    Case(10, 2, 4, classes=10, side=224, batch_size=16, steps=4),
    Case(28, 10, 1, classes=10, side=32, batch_size=2, steps=4),
)


class InTurns(Callback):
    """Times each epoch, with its checkpoint, and then a bare one. Writes their medians."""

    def __init__(self, case: list[int], path: str) -> None:
        self._network, self._loader = Case(*case).network(), Case(*case).loader()
        self._optimizer = torch.optim.SGD(self._network.parameters(), _RATE, 0.9, 0, 5e-4)
        self._path, self._start, self._seconds = Path(path), 0.0, list[tuple[float, float]]()

    def bare_epoch(self) -> None:
        adversary = SuperDeepFool(_BUDGET)
        for images, labels in self._loader:
            examples = adversary(self._network, images, labels).images
            self._optimizer.zero_grad()
            nn.functional.cross_entropy(self._network(examples), labels).backward()
            self._optimizer.step()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._start:
            ours = time.perf_counter() - self._start
            self._seconds.append((ours, resources.seconds_of(self.bare_epoch)))
        self._start = time.perf_counter()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)
        after_warm_up = zip(*self._seconds[1:], strict=True)
        self._path.write_text(json.dumps(list(map(statistics.median, after_warm_up))))


def through_the_command(case: Case, times: Path) -> None:
    count = max(case.steps * case.batch_size, case.classes)
    (x, y), (x_test, y_test) = case.data(count + 1), case.data(2)
    np.savez(
        data := times.with_name("data.npz"), x_train=x, y_train=y, x_test=x_test, y_test=y_test
    )
    timer = {
        "class_path": "benchmarks.bare_loop.InTurns",
        "init_args": {"case": case, "path": str(times)},
    }
    network = {name: getattr(case, name) for name in ("depth", "width", "stem_stride")}
    settings: dict[str, Any] = {
        "output": times.with_name("run"),
        "data.root": data,
        "data.batch_size": case.batch_size,
        "data.validation": 1,
        "data.flip": False,
        "data.crop_padding": 0,
        **{f"model.network.{name}": value for name, value in network.items()},
        "model.network.dropout": 0,
        "model.clean.epochs": 0,
        "model.adversarial.epochs": _EPOCHS,
        "model.adversarial.learning_rate": _RATE,
        "model.adversary.budget": _BUDGET,
        "trainer.limit_train_batches": case.steps,
        "trainer.limit_val_batches": 0,
        "trainer.limit_test_batches": 0,
        "trainer.accelerator": "cpu",
        "trainer.callbacks+": json.dumps(timer),
        "wandb.mode": "disabled",
    }
    if status := cli.main(["train", *(f"--{key}={value}" for key, value in settings.items())]):
        raise SystemExit(status)


def through_own_trainer(case: Case, times: Path) -> None:
    phases = {"clean": Phase(0, _RATE), "adversarial": Phase(_EPOCHS, _RATE)}
    module = AdversarialTraining(case.network(), SuperDeepFool(_BUDGET), **phases)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    timer = InTurns(list(case), str(times))
    Trainer(accelerator="cpu", callbacks=timer, **quiet).fit(module, case.loader())


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{subjects.hardware()}. Our epoch's time over the bare loop's.\n")
    print("| Network | Classes | Side | Batch | A bare step (ms) | The command | Own Trainer |")
    print("|:---|---:|---:|---:|---:|---:|---:|")
    for case in CASES:
        ratios = []
        for train in (through_the_command, through_own_trainer):
            with (
                tempfile.TemporaryDirectory() as folder,
                contextlib.redirect_stdout(io.StringIO()),
                warnings.catch_warnings(action="ignore"),
            ):
                train(case, times := Path(folder, "times.json"))
                ours, bare = json.loads(times.read_text())
            ratios.append(f"{ours / bare:.2f}")
        sizes = case.classes, case.side, case.batch_size, round(1000 * bare / case.steps)
        print(
            f"| WRN-{case.depth}-{case.width} |",
            *(f"{one} |" for one in (*sizes, *ratios)),
            flush=True,
        )


if __name__ == "__main__":
    main()
