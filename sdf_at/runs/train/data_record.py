"""Put a run's data on its card, and compare it with what the model has met before."""

from dataclasses import replace

import torch
from lightning import LightningDataModule

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at.data import DataDescription, ImageData, ImageSet, change_notes
from sdf_at.models import Card
from sdf_at.runs.seen_images import seen_images_notes
from sdf_at.runs.train.examples import held_out_examples
from sdf_at.runs.train.run_folder import Resumed

_IMAGES_TO_RECOGNISE = 16


def fingerprint_data(
    data: LightningDataModule, known: DataDescription
) -> tuple[DataFingerprint, list[str]]:
    """With notes on overlaps. A user's DataModule may augment, so only its size counts."""
    if isinstance(data, ImageData):
        return data.fingerprint()
    return DataFingerprint(counts={"train": known.train_images or 0}), []


def history_notes(
    card: Card,
    record: DataFingerprint,
    data: LightningDataModule,
    known: DataDescription,
    source: str | None,
    resumed: Resumed | None,
) -> list[str]:
    """What has changed since a checkpoint, or which held-out images a fine-tune's source saw."""
    if resumed and resumed.card:
        return change_notes(card, record, known.class_names)
    if source is None or card.data is None:
        return []
    if isinstance(data, ImageData):
        return seen_images_notes(source, card, known.class_names, data.held_out_sets())
    images, labels = held_out_examples(data, _IMAGES_TO_RECOGNISE)
    sets = {"validation": ImageSet(images, labels, torch.arange(len(images)))}
    return seen_images_notes(source, card, known.class_names, sets)


def trained_on(card: Card, data: DataDescription, record: DataFingerprint) -> Card:
    """The card, with what an evaluation needs to know of the training data."""
    return replace(
        card,
        class_names=data.class_names,
        dataset=data.dataset,
        pool=data.pool,
        validation=data.validation,
        image_size=data.image_size,
        crop_share=data.crop_share,
        interpolation=data.interpolation,
        fit=data.fit,
        exif_rotation=True,
        data=record,
    )
