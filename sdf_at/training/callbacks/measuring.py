"""When a measurement runs, on which images, and how the processes share it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed, nn

from sdf_at._core.checks import check_counts
from sdf_at._core.model_access import device_of
from sdf_at._core.records import joined, on_cpu
from sdf_at.evaluation import full_precision
from sdf_at.report import Figure
from sdf_at.training.callbacks.samples import Samples
from sdf_at.training.monitors import logs_at_times

Record = TypeVar("Record")


class MeasuringCallback(Callback, ABC, Generic[Record]):
    """Measures the first `samples` images of the validation or test data, each exactly once.

    It runs in every `validate` and `test`. In `fit`, it runs in the validation of every
    `every_n_epochs`-th epoch and, if `at_end`, of the last. No samples turns it off.
    A run's closing evaluation calls `measure_batch` and `conclude` itself, as parts of a job.
    """

    def __init__(
        self, samples: int, every_n_epochs: int | None, at_end: bool, batch_size: int
    ) -> None:
        check_counts(0, samples=samples)
        check_counts(every_n_epochs=every_n_epochs, batch_size=batch_size)
        self.samples, self.every_n_epochs = samples, every_n_epochs
        self.at_end, self.batch_size = at_end, batch_size

    @property
    @abstractmethod
    def title(self) -> str:
        """What it measures, with every setting that changes an image's outcome."""

    @property
    @abstractmethod
    def key_prefix(self) -> str:
        """How each of its keys begins, after the stage."""

    @property
    @abstractmethod
    def passes(self) -> float:
        """Roughly how many an image takes, for an estimate of the time left."""

    @abstractmethod
    def _measure(self, model: nn.Module, images: Tensor, labels: Tensor, first: bool) -> Record:
        """A dataclass that `joined` can join. Only the `first` batch's may hold pictures."""

    @abstractmethod
    def _summarize(self, record: Record, trainer: Trainer, stage: str) -> list[Figure]:
        """The figures to log, from all images."""

    def measure_batch(
        self, model: nn.Module, images: Tensor, labels: Tensor, *, first: bool
    ) -> Record:
        device = device_of(model, images.device)
        with (
            torch.inference_mode(False),
            torch.compiler.set_stance("force_eager"),
            full_precision(),
        ):
            return on_cpu(self._measure(model, images.to(device), labels.to(device), first))

    def conclude(self, records: Iterable[Record], trainer: Trainer, stage: str) -> list[Figure]:
        batches = list(records)
        return self._summarize(joined(batches), trainer, stage) if batches else []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and self.samples and (self.every_n_epochs or self.at_end):
            logs_at_times(trainer, f"val/{self.key_prefix}")

    # After the first batch, DDP has synced its buffers and any weight average is swapped in.
    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if (batch_idx, dataloader_idx) == (0, 0) and self._is_due(trainer):
            self._run(trainer, pl_module, trainer.val_dataloaders, "val")

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if (batch_idx, dataloader_idx) == (0, 0):
            stage = getattr(pl_module, "test_stage", "test")
            self._run(trainer, pl_module, trainer.test_dataloaders, stage)

    def _is_due(self, trainer: Trainer) -> bool:
        if trainer.state.fn != "fit":
            return True
        epochs = trainer.current_epoch + 1
        last = epochs == trainer.max_epochs or trainer.global_step == trainer.max_steps
        regular = self.every_n_epochs is not None and epochs % self.every_n_epochs == 0
        return not trainer.sanity_checking and (regular or (self.at_end and last))

    def _run(self, trainer: Trainer, module: LightningModule, loaders: Any, stage: str) -> None:
        if not self.samples:
            return
        samples, records = Samples(loaders, self.samples), list[Record]()
        count, turn = trainer.strategy.broadcast(len(samples)), self.batch_size * trainer.world_size
        for start in range(0, count, turn):
            stop = min(start + turn, count, len(samples))
            own = range(start + trainer.global_rank, stop, trainer.world_size)
            record = None
            if own:  # A process may get no image at all.
                record = self.measure_batch(module, *samples.batch(own), first=own[0] == 0)
            # Meeting after each batch, no process waits longer than another needs for one.
            records += [one for one in _from_every_process(record, trainer) if one is not None]
        log_figures(module, self.conclude(records, trainer, stage), stage)


def log_figures(module: LightningModule, figures: Iterable[Figure], stage: str) -> None:
    """Every process logs the same values, so that any callback can monitor them."""
    for figure in figures:
        module.log(
            f"{stage}/{figure.key}", float(figure.value), reduce_fx="max", sync_dist=True,
            batch_size=1, add_dataloader_idx=False,
        )  # fmt: skip


def _from_every_process(own: Record | None, trainer: Trainer) -> list[Record | None]:
    gathered = [own] * trainer.world_size
    if trainer.world_size > 1:
        with torch.inference_mode(False):
            distributed.all_gather_object(gathered, own)
    return gathered
