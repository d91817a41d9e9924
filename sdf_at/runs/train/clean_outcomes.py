"""Note which test images a run gets right, so that `compare` can pair them with another run's."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed

from sdf_at._core.records import digest_of, sha256_of
from sdf_at.evaluation import Metric

_MOST_VALUES_HASHED = 4096


class CleanOutcomes(Callback):
    """They are sorted by a hash of each image, as the order of testing depends on the processes."""

    def __init__(self) -> None:
        self.images = 0  # For the accuracy's interval, so a sampler's few repeats do not matter.
        self._outcomes: list[tuple[str, bool]] = []

    @property
    def fingerprint(self) -> str:
        return digest_of([key for key, _ in self._outcomes])[:32] if self._outcomes else ""

    def metric(self, accuracy: float) -> Metric:
        metric = Metric.clean_accuracy(accuracy, self.images)
        correct = torch.tensor([is_correct for _, is_correct in self._outcomes])
        return metric.with_outcomes(correct) if self._outcomes else metric

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.images, self._outcomes = 0, []

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if dataloader_idx:
            return
        self.images += len(batch[0])
        # A subclass's own `test_step` may return anything.
        if isinstance(outputs, Tensor) and outputs.dtype == torch.bool and outputs.ndim == 1:
            values = batch[0][: len(outputs)].flatten(1)
            values = values[:, :: math.ceil(values.shape[1] / _MOST_VALUES_HASHED)].cpu()
            keys = (sha256_of(pair)[:16] for pair in zip(values, batch[1].cpu(), strict=False))
            self._outcomes += zip(keys, outputs.tolist(), strict=True)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gathered = [(self.images, self._outcomes)] * trainer.world_size
        if trainer.world_size > 1:
            with torch.inference_mode(False):
                distributed.all_gather_object(gathered, gathered[0])
        self.images = sum(images for images, _ in gathered)
        self._outcomes = sorted(one for _, outcomes in gathered for one in outcomes)
