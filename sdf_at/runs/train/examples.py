"""A few labelled images from any DataModule, to check a model on before it is trained."""

from collections.abc import Callable
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from sdf_at.data import ImageData
from sdf_at.training.callbacks import Samples


def held_out_examples(data: LightningDataModule, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` validation images on the CPU, or training images if there are no others."""
    has_validation = is_overridden("val_dataloader", data)
    return _first(data, data.val_dataloader if has_validation else data.train_dataloader, count)


def training_examples(data: LightningDataModule, count: int) -> tuple[Tensor, Tensor]:
    return _first(data, data.train_dataloader, count)


def _first(
    data: LightningDataModule, loader: Callable[[], Any], count: int
) -> tuple[Tensor, Tensor]:
    with isolate_rng(include_cuda=False):
        if isinstance(data, ImageData):  # Any other was set up when it was described.
            data.setup("fit")
        samples = Samples(loader(), count, data)
        images, labels = samples.batch(range(len(samples)))
    return images.cpu(), labels.cpu()
