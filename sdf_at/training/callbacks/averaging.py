"""An exponential moving average of the weights, whose updates never wait for the device."""

from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging


class AverageWeights(EMAWeightAveraging):
    """Has the values and checkpoints of Lightning's, which reads a counter on the device."""

    def __init__(self, decay: float) -> None:
        super().__init__(decay=decay)
        self._decay = decay

    @property
    def state_key(self) -> str:
        return EMAWeightAveraging.__name__

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._average_model is None or not 0 < self._latest_update_step < trainer.global_step:
            super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)  # The first.
            return
        averages, currents = (
            [*module.parameters(), *module.buffers()]
            for module in (self._average_model.module, pl_module)
        )
        for average, current in zip(averages, currents, strict=True):
            if average.is_floating_point():
                average.mul_(self._decay).add_((1 - self._decay) * current)
            else:
                average.copy_(self._decay * average + (1 - self._decay) * current)
        self._average_model.get_buffer("n_averaged").add_(1)
        self._latest_update_step = trainer.global_step
