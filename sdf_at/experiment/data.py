"""A run's data: building it, a few examples of it, and what the model's card records of it."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock
from lightning import LightningDataModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError
from sdf_at.data import DataDescription, ImageData, describe_data
from sdf_at.data.layout import CONVERTIBLE
from sdf_at.data.resuming import change_notes
from sdf_at.experiment.building import build
from sdf_at.experiment.callbacks import seed_generators
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.finetune import FineTuning
from sdf_at.experiment.resume import Resumed
from sdf_at.models import Card, Classifier
from sdf_at.training.samples import Samples

_IMAGES_FOR_STATISTICS, _DIGITS = 1000, 4
_LEAST_STD = 0.01  # A constant channel is left about as it is, and not blown up.
_MOST_LOST = 0.01  # Of the training images, at a resume: a few damaged ones may have been removed.


def build_data(
    config: TrainConfig, source: FineTuning | None, resumed: Resumed | None
) -> tuple[LightningDataModule, DataDescription]:
    """Ours gives the images and labels that a fine-tuned or a resumed model expects."""
    data: LightningDataModule = build(config.data_class, config.data)
    if not isinstance(data, ImageData):
        return data, _probe(data, config.seed)
    card, channels, resumes = Card(), None, False
    if source is not None:
        if config.choose_from_data and source.card.image_size:
            with suppress(InputError):  # Photos that are too large to take as they are.
                source.shrink_to(min(data.describe().shape[1:]))
        card, channels = source.card, source.channels
    elif resumed is not None and resumed.card is not None:
        card, resumes = resumed.card, True
        # Its network is not built yet, so its weights tell its channels.
        stem = next((shape for shape in resumed.shapes.values() if len(shape) == 4), None)
        if config.finetune is not None and stem and stem[1] in CONVERTIBLE:
            channels = stem[1]
    resizing = card.image_size, card.crop_share, card.interpolation, card.fit
    data = data.for_model(
        *resizing, channels=channels, class_names=card.class_names, card=card, resumes=resumes
    )
    return data, describe_data(data)


def load_data(
    data: LightningDataModule, known: DataDescription, trainer: Trainer
) -> DataDescription:
    """Only now are a standard set's classes named."""
    if not isinstance(data, ImageData):
        return known
    data.setup("fit")
    data.batch_size_for(trainer.world_size * trainer.accumulate_grad_batches)
    for loader in (data.val_dataloader, data.test_dataloader):
        loader()  # A split that has only training images is refused now.
    return describe_data(data)


def _probe(data: LightningDataModule, seed: int) -> DataDescription:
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
        f"{name} has no test_dataloader, so the final evaluation and the test/ keys are measured "
        "on its validation images. They are not test figures."
    ]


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


def channel_statistics(data: LightningDataModule) -> tuple[list[float], list[float]]:
    """Each channel's mean and standard deviation."""
    values = training_examples(data, _IMAGES_FOR_STATISTICS)[0].transpose(0, 1).flatten(1)
    spread = values.std(1, correction=0)
    statistics = values.mean(1), spread.where(spread > _LEAST_STD, 1.0)
    mean, std = ([round(value, _DIGITS) for value in one.tolist()] for one in statistics)
    return mean, std


def record_data(
    config: TrainConfig,
    model: Classifier,
    data: LightningDataModule,
    known: DataDescription,
    resumed: Resumed | None,
) -> tuple[list[str], list[str]]:
    """Put the data on the model's card. Returns notes on what the model has met before, and on
    splits that overlap. A user's DataModule may augment, so only its size is recorded."""
    record, overlaps = DataFingerprint(counts={"train": known.train_images or 0}), list[str]()
    if isinstance(data, ImageData):
        record, overlaps = data.fingerprint()
    card, history = model.card, []
    if resumed is not None and resumed.card is not None:
        history = change_notes(card, record, known.class_names)
        if not resumed.trains_on(config):  # The card tells what the weights were trained on.
            return history, overlaps
        is_meant = {"data.train_samples", "data.extra_share"} & {*resumed.changed_keys(config)}
        if card.data is not None and not is_meant:
            _check_nothing_is_lost(card.data, record)
    elif config.finetune is not None and card.data is not None:
        history = _unchecked_notes(config.finetune, card, data, known)
    model.card = replace(
        card,
        class_names=known.class_names,
        dataset=known.dataset,
        pool=known.pool,
        validation=known.validation,
        test=known.test,
        image_size=known.image_size,
        crop_share=known.crop_share,
        interpolation=known.interpolation,
        fit=known.fit,
        exif_rotation=True,
        scale=known.scale,
        label_column=data.label_column if isinstance(data, ImageData) else None,
        data=record,
    )
    return history, overlaps


def _check_nothing_is_lost(then: DataFingerprint, now: DataFingerprint) -> None:
    for split in ("train", "extra"):
        had, has = then.counts.get(split, 0), now.counts.get(split, 0)
        if had - has > max(1, _MOST_LOST * had):
            raise InputError(
                f"The run had {had:,} {split} images, and only {has:,} are left. Restore the data, "
                "or start a new run from these weights with --finetune."
            )


def _unchecked_notes(
    source: str, card: Card, data: LightningDataModule, known: DataDescription
) -> list[str]:
    """For images of the source's classes that cannot be compared with its training images."""
    if isinstance(data, ImageData):  # Otherwise it has held out what the source did.
        is_a_shipped_model = card.data and card.data.description
        is_doubtful = is_a_shipped_model and not data.is_standard_set(card.dataset or "")
        if not (
            data.stated.assume_unseen or (is_doubtful and known.class_names == card.class_names)
        ):
            return []
    elif known.class_names not in (None, card.class_names):
        return []
    return [
        f"The held-out images were not compared with those that {Path(source).name} was trained "
        "on. If they are among them, their figures flatter the model."
    ]
