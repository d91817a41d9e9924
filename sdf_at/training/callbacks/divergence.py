"""Stop every process when training stops being finite."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from sdf_at._core.errors import InputError

# Reading the flag waits for the device and the other processes, so it is not done at every step.
_BATCHES_PER_CHECK = 20


class StopOnDivergence(Callback):
    """Always checks at an epoch's end, so weights that are not finite never reach a checkpoint."""

    def __init__(self) -> None:
        self._finite: Tensor | bool = True

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._finite = outputs["loss"].isfinite() & self._finite
        if batch_idx % _BATCHES_PER_CHECK == 0 or trainer.is_last_batch:
            self._check(trainer, bool(self._finite))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        weights = [weight.isfinite().all() for weight in pl_module.state_dict().values()]
        self._check(trainer, bool(torch.stack(weights).all() & self._finite))

    def _check(self, trainer: Trainer, finite: bool) -> None:
        if not trainer.strategy.reduce_boolean_decision(finite, all=True):
            raise InputError(
                f"The loss or the weights stopped being finite in epoch {trainer.current_epoch}, "
                f"by step {trainer.global_step}. Nothing of that epoch was saved. Use --resume "
                "with a lower learning rate, or with --trainer.precision 32."
            )
