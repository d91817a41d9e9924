"""Keep the images that a model is known to have been trained on out of those that score it."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from sdf_at._core.data_fingerprint import TrainedOn
from sdf_at._core.errors import InputError
from sdf_at.data.class_order import are_among
from sdf_at.data.fingerprints import Hashes, decoded, hashes_of, held_out_hashes
from sdf_at.data.holding_out import as_recorded
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.standard_sets import DOWNLOADS, STANDARD_TESTS

_VALUES_WORTH_COMPARING = 2**26
_LEAST_RECOGNISED = 0.02  # Of the held-out images. Unrelated sets may share a blank one.


def is_published(splits: Splits) -> bool:
    """A benchmark's test split is scored whole, or the figure would compare with nobody's."""
    sizes = {(one.train_images, STANDARD_TESTS, one.classes) for one in DOWNLOADS.values()}
    return (len(splits.train or ()), len(splits.test or ()), len(splits.class_names)) in sizes


def without(images: ImageSet, is_seen: np.ndarray, split: str) -> ImageSet:
    if is_seen.all():
        raise InputError(
            f"The splits overlap: all {len(images):,} {split} images are training images too. "
            f"Give {split} images that the model has not seen."
        )
    return replace(images, rows=images.rows[torch.from_numpy(~is_seen).to(images.rows.device)])


def unseen_images(
    images: ImageSet, splits: Splits, split: str, card: TrainedOn, notes: list[str]
) -> ImageSet:
    """Without the copies of training images: those on the card, and of a small training split."""
    if split == "test" and is_published(splits):
        return images
    record, is_seen = card.data, np.zeros(len(images), bool)
    if len(trained_on := _small_training_split(images, splits, split)):
        is_seen |= np.isin(hashes_of(images), trained_on)
    if record and record.seen:
        is_seen |= np.isin(hashes_of(images, record), decoded(record.seen))
    if is_seen.any():
        notes.append(
            f"The splits overlap: {is_seen.sum():,} of the {len(images):,} {split} images are "
            "training images too, and are left out."
        )
        return without(images, is_seen, split)
    if split == "test" and record and record.leaked and not record.seen:  # Only counted.
        is_own_test = bool(splits.pool) or len(splits.test or ()) == record.counts.get("test")
        if is_own_test and are_among(splits.class_names, card.class_names):
            notes.append(
                f"The splits overlap: the model was trained on {record.leaked:,} of its run's test "
                "images. If these are the same, the figures may flatter it."
            )
    return images


def _small_training_split(images: ImageSet, splits: Splits, split: str) -> Hashes:
    train = splits.train
    is_cut_from_it = train is not None and train.pixels is images.pixels and split == "validation"
    if (
        train
        and not is_cut_from_it
        and len(train) * math.prod(train.shape) <= _VALUES_WORTH_COMPARING
    ):
        with suppress(InputError):  # A corrupt training image is no reason to stop.
            return hashes_of(train)
    return np.empty(0, np.int64)


def held_out_by_the_source(
    sets: dict[str, ImageSet], names: list[str], splits: Splits, card: TrainedOn, count: int | None
) -> dict[str, ImageSet]:
    """For a fine-tune on its source's data. It may have trained on all that it did not hold out.

    `names` are the splits that were cut, to `count` images if the user has given that.
    """
    source, stored = splits.pool or splits.train, held_out_hashes(card.data)
    if not (names and stored and source and card.data):
        return sets
    known = np.concatenate(list(stored.values()))
    if all(np.isin(hashes_of(sets[name], card.data), known).all() for name in names):
        return sets
    recorded = as_recorded(sets, names, source, card.data)
    if sum(len(recorded[name]) for name in names) < max(2, _LEAST_RECOGNISED * len(known)):
        return sets
    if lacking := [name for name in names if not recorded[name]]:
        raise InputError(
            f"The source of --finetune was trained on this data, and held out no {lacking[0]} "
            f"image that is still here. Give images that it has not seen, in a folder {lacking[0]}."
        )
    if count not in (None, len(recorded["validation"])):
        raise InputError(
            f"data.validation is {count}, but the source of --finetune may have been trained on "
            f"those images. Give --data.validation {len(recorded['validation'])}, which holds out "
            "the ones that it did."
        )
    return recorded
