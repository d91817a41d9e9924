"""Make a user's own DataModule ready for a run."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from filelock import FileLock
from lightning import LightningDataModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng

from sdf_at._core.errors import InputError
from sdf_at.data import DataDescription, describe_data
from sdf_at.training.callbacks import seed_generators


def probe(data: LightningDataModule, seed: int) -> DataDescription:
    """Describe the data, and make each later `setup` draw the same random numbers as this one.

    `setup` is called again for training and for testing. A `random_split` in it would otherwise
    deal anew each time, and put training images among the test images.
    """
    name = type(data).__name__
    if not is_overridden("train_dataloader", data):
        raise InputError(f"{name} has no train_dataloader.")
    if not (is_overridden("test_dataloader", data) or is_overridden("val_dataloader", data)):
        raise InputError(f"{name} needs a test_dataloader or a val_dataloader, to score the model.")
    vars(data)["setup"] = partial(_seeded, data.setup, seed)
    vars(data)["prepare_data"] = partial(_one_at_a_time, data.prepare_data, name)
    # The run's own Trainer comes later, but a DataModule may ask for one now.
    data.trainer = Trainer(
        accelerator="cpu", devices=1, barebones=True, plugins=LightningEnvironment()
    )
    return describe_data(data)


def _one_at_a_time(prepare: Callable[[], None], name: str) -> None:
    """Under torchrun or SLURM every process probes at once, and each would start the download."""
    user = getattr(os, "getuid", str)()
    with FileLock(Path(tempfile.gettempdir(), f"sdf-at-{user}-{name}.lock")):
        prepare()


def _seeded(setup: Callable[[str], None], seed: int, stage: str) -> None:
    with isolate_rng(include_cuda=False):
        seed_generators(seed)
        setup(stage)


def lend_validation_images(data: LightningDataModule) -> list[str]:
    """Test on the validation images if there are no others. Returns the notes that say so."""
    name = type(data).__name__
    if not is_overridden("val_dataloader", data):
        return [f"{name} has no val_dataloader, so there are no val/ figures and no best.ckpt."]
    if is_overridden("test_dataloader", data):
        return []
    vars(data)["test_dataloader"] = data.val_dataloader
    return [
        f"{name} has no test_dataloader, so the closing table and the test/ keys are measured on "
        "its validation images. They are not test figures."
    ]
