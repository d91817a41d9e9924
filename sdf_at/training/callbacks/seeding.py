"""Make each epoch's random numbers independent of how the run got there."""

import torch
from lightning import Callback, LightningModule, Trainer


class SeedEachEpoch(Callback):
    """A resumed run then draws the same dropout masks and starts, with no state to store."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.manual_seed(hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**32)
