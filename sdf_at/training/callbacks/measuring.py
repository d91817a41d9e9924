"""When a measurement runs, on which images, and how the processes share it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate
from torchmetrics import CatMetric

from sdf_at._core.checks import check_counts
from sdf_at.evaluation import full_precision


class Figure(NamedTuple):
    key: str
    label: str
    value: float


class MeasuringCallback(Callback, ABC):
    """Measures the first `samples` images of the validation or test data, each exactly once.

    It runs in every `validate` and `test`. In `fit`, it runs in the validation of every
    `every_n_epochs`-th epoch and, if `at_end`, of the last. No samples turns it off.
    """

    def __init__(
        self, samples: int, every_n_epochs: int | None, at_end: bool, batch_size: int
    ) -> None:
        check_counts(0, samples=samples)
        check_counts(every_n_epochs=every_n_epochs, batch_size=batch_size)
        self.samples, self.every_n_epochs = samples, every_n_epochs
        self.at_end, self.batch_size = at_end, batch_size
        self._latest: list[Figure] = []

    @abstractmethod
    def _columns(self) -> Sequence[str]:
        """The names of what `_measure` returns."""

    @abstractmethod
    def _measure(self, model: LightningModule, images: Tensor, labels: Tensor) -> Sequence[Tensor]:
        """For each column, one number an image."""

    @abstractmethod
    def _summarize(
        self, columns: Mapping[str, Tensor], trainer: Trainer, stage: str
    ) -> list[Figure]:
        """The figures to log, from every process's images."""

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
            stage = getattr(pl_module, "_test_prefix", "test")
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
        with torch.inference_mode(False), torch.compiler.set_stance("force_eager"):
            gathered = {
                name: CatMetric(nan_strategy="disable").to(module.device)
                for name in self._columns()
            }
            for metric in gathered.values():  # A process may get no image at all.
                metric.update(torch.zeros(0, device=module.device))
            for batch in self._own_batches(trainer, _first_loader(loaders)):
                if batch is not None:
                    images, labels = (part.to(module.device) for part in batch[:2])
                    with full_precision():
                        columns = self._measure(module, images, labels)
                    for metric, column in zip(gathered.values(), columns, strict=True):
                        metric.update(column.float().to(module.device))
                # So no process waits longer than another needs for one batch.
                trainer.strategy.barrier()
            everything = {
                name: metric.compute().reshape(-1).cpu() for name, metric in gathered.items()
            }
        self._latest = self._summarize(everything, trainer, stage)
        for key, _, value in self._latest:
            module.log(
                f"{stage}/{key}", value, reduce_fx="max", sync_dist=True, batch_size=1,
                add_dataloader_idx=False,
            )  # fmt: skip

    def _own_batches(self, trainer: Trainer, loader: Any) -> Iterator[Sequence[Tensor] | None]:
        """The same number of turns on every process; None where this one has no images.

        The data set is read directly, because a distributed sampler pads with repeats.
        """
        dataset = getattr(loader, "dataset", None)
        collate = getattr(loader, "collate_fn", default_collate)
        if dataset is None or isinstance(dataset, IterableDataset):
            pairs = (pair for batch in loader for pair in zip(*batch[:2], strict=True))
            dataset, collate = list(itertools.islice(pairs, self.samples)), default_collate
        count = min(trainer.strategy.broadcast(len(dataset)), self.samples)
        turn = self.batch_size * trainer.world_size
        for start in range(0, count, turn):
            stop = min(start + turn, count, len(dataset))
            own = range(start + trainer.global_rank, stop, trainer.world_size)
            yield collate([dataset[index] for index in own]) if own else None


def _first_loader(loaders: Any) -> Any:
    if isinstance(loaders, Mapping):
        return next(iter(loaders.values()))
    return loaders[0] if isinstance(loaders, list | tuple) else loaders
