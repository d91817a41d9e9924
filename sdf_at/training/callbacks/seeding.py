"""Make each epoch's random numbers independent of how the run got there."""

import random

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer


def seed_generators(seed: int) -> None:
    """Those of torch, and those that a user's own data set may draw from."""
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


class SeedEachEpoch(Callback):
    """A resumed run then draws the same order, dropout masks and starts, with no state to store."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._is_first_epoch = True

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seed = hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**32
        seed_generators(seed)
        if isinstance(own := getattr(trainer.train_dataloader, "generator", None), torch.Generator):
            own.manual_seed(seed)
        if self._is_first_epoch:
            # Lightning began this epoch's reading before its seed and its sampler's epoch were set.
            iter(trainer.fit_loop._data_fetcher or ())  # noqa: SLF001
            self._is_first_epoch = False
