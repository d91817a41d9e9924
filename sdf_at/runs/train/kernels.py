"""Let cuDNN choose its fastest kernels, where that pays."""

from typing import cast

import torch
from lightning import Callback, LightningModule, Trainer

from sdf_at.training import AdversarialTraining


class TuneKernels(Callback):
    """cuDNN times its kernels anew for each shape, so it does so only while shapes are fixed.

    They are not in measurements, or under an adversary that drops the images it is done with.
    """

    def __init__(self) -> None:
        self._before = torch.backends.cudnn.benchmark
        self._shapes_are_fixed = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(AdversarialTraining, pl_module)
        is_clean = module.place_in_phase()[0] == "clean"
        self._shapes_are_fixed = is_clean or module.adversary.fixed_shapes
        torch.backends.cudnn.benchmark = self._shapes_are_fixed

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.backends.cudnn.benchmark = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.backends.cudnn.benchmark = self._shapes_are_fixed  # The epoch may go on.

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        torch.backends.cudnn.benchmark = self._before
