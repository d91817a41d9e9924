"""Keep the images that a model was trained on out of those that score it."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.class_order import are_among
from sdf_at.data.fingerprints import HashedSet, decoded, hashes_of, held_out_hashes
from sdf_at.data.holding_out import as_recorded, splits_to_cut, three_splits
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.standard_sets import DOWNLOADS, STANDARD_TESTS
from sdf_at.data.stated import Stated, TrainedOn

_VALUES_WORTH_COMPARING = 2**26
_IMAGES_TO_RECOGNISE = 128  # At each end of each split.
_OWN_POOL = "The model was trained on this pool of images, so only its test part is used."


class HeldOut(NamedTuple):
    """Of a model's own data, the splits that its run did not train on. There may be none.

    Unless it `is_sure`, the data only looks like the model's, by its size and classes.
    """

    sets: dict[str, ImageSet]
    is_sure: bool

    def refusal(self, split: str) -> InputError:
        if self.is_sure:
            return InputError(
                f"The model was trained on these images, and held out no {split} image that is "
                f"among them. Give {split} images that it has not seen."
            )
        return _question(f"The model may have been trained on these {split} images.")


def _question(doubt: str) -> NotStatedError:
    return NotStatedError(
        f"{doubt} Its card does not list them, and their figures would flatter it.",
        {"use them all the same": {"data.assume_unseen": True}},
    )


def is_published(splits: Splits) -> bool:
    """A benchmark's test split is scored whole, or the figure would compare with nobody's."""
    return any(is_like(splits, name) for name in DOWNLOADS)


def is_like(splits: Splits, dataset: str | None) -> bool:
    """Whether it is that standard set, or has the numbers of images and classes that it has."""
    if splits.dataset is not None or dataset not in DOWNLOADS:
        return splits.dataset is not None and splits.dataset == dataset
    sizes = len(splits.train or ()), len(splits.test or ()), len(splits.class_names)
    return sizes == (DOWNLOADS[dataset].train_images, STANDARD_TESTS, DOWNLOADS[dataset].classes)


def held_out_by(card: TrainedOn | None, splits: Splits) -> HeldOut | None:
    """None if the images to train on here are not those that the model was trained on."""
    source = splits.pool or splits.train
    if not source or card is None or (record := card.data) is None:
        return None
    names = splits_to_cut(splits, card.validation, own_validation=False)
    sets = dict.fromkeys(names, source.part(0, 0)) | {"train": source}
    with suppress(InputError):  # Too few images to hold any out.
        sets = three_splits(splits, card.validation, own_validation=False, test=card.test)
    if _holds_listed_images([sets[name] for name in (*names, "train")], record):
        recorded = as_recorded(sets, names, source, record)
        return HeldOut({name: recorded[name] for name in names if recorded[name]}, True)
    if _is_split("train", source, record):
        return HeldOut({}, True)
    cut = {name: sets[name] for name in names if sets[name]}
    has_its_classes = card.class_names == splits.class_names
    if record.description:
        return HeldOut({}, False) if is_like(splits, card.dataset) else None
    if record.shape:  # Pictures that were saved anew are cut by their names as before.
        is_alike = card.pool == len(source) and has_its_classes
        are_cut_alike = all(len(sets[name]) == record.counts.get(name) for name in names)
        return HeldOut(cut, False) if splits.pool and is_alike and are_cut_alike else None
    if splits.pool and card.pool == len(source):
        return HeldOut(cut, False)
    if splits.pool:
        return HeldOut({}, False) if card.pool and has_its_classes else None
    has_its_name = card.dataset is None or is_like(splits, card.dataset)
    if has_its_classes and has_its_name and (record.by_position or record.digests):
        return HeldOut(cut if splits_to_cut(splits, card.validation) else {}, False)
    return None


def _holds_listed_images(sets: list[ImageSet], record: DataFingerprint) -> bool:
    if not (stored := held_out_hashes(record)):
        return False
    # A fine-tune may have held out only the last of those that are cut by default.
    ends = (0, _IMAGES_TO_RECOGNISE), (-_IMAGES_TO_RECOGNISE, None)
    hashes = np.concatenate([hashes_of(one.part(*end), record) for one in sets for end in ends])
    listed = np.unique(np.concatenate(list(stored.values())))
    return bool(np.isin(listed, hashes).sum() >= min(2, len(listed)))  # Any may have a blank one.


def _is_split(name: str, images: ImageSet | None, record: DataFingerprint) -> bool:
    if not images or not record.shape or len(images) != record.counts.get(name):
        return False
    return HashedSet.of(images).digest == record.digests.get(name)


def is_its_data(splits: Splits, card: TrainedOn | None) -> bool:
    """By its pixels, where the card records any."""
    if card is None or card.data is None:
        return False
    with suppress(InputError):
        own = held_out_by(card, splits)
        if own and (own.is_sure or (own.sets and not card.data.shape and not card.dataset)):
            return True
        return _is_split("test", splits.test or splits.pool, card.data)
    return False


def _trusted(own: HeldOut | None, stated: Stated) -> HeldOut | None:
    return None if own and stated.assume_unseen and not own.is_sure else own


def split_to_evaluate(splits: Splits, stated: Stated, notes: list[str]) -> ImageSet | None:
    """The test or validation images, as the purpose says."""
    card, split = stated.card, stated.purpose
    count = card.validation if card else None
    if not splits.is_labelled:
        return splits.pool
    if split not in splits_to_cut(splits, count):
        return splits.test if split == "test" else splits.validation or _stand_in(splits, notes)
    if own := _trusted(held_out_by(card, splits), stated):
        if split not in own.sets:
            raise own.refusal(split)
        if split == "test":
            notes.append(
                _OWN_POOL
                if own.is_sure
                else "The model was trained on a pool of this size, so only its test part is used. "
                "If these are other images, --data.assume_unseen scores them all."
            )
        return own.sets[split]
    if split == "test":
        return splits.pool
    if given := splits.validation or _stand_in(splits, notes):
        return given
    if splits.train and not (stated.assume_unseen or (card and held_out_hashes(card.data))):
        raise _question(
            "With no validation split, training images stand in, which the model may have seen."
        )
    return three_splits(splits, count)["validation"]


def _stand_in(splits: Splits, notes: list[str]) -> ImageSet | None:
    if not splits.tests_on_validation:
        return None
    notes.append("The data has no labelled test split, so its validation split serves as both.")
    return splits.test


def without(images: ImageSet, is_seen: np.ndarray, split: str) -> ImageSet:
    if is_seen.all():
        raise InputError(
            f"The splits overlap: all {len(images):,} {split} images are training images too. "
            f"Give {split} images that the model has not seen."
        )
    return replace(images, rows=images.rows[torch.from_numpy(~is_seen).to(images.rows.device)])


def unseen_images(images: ImageSet, splits: Splits, stated: Stated, notes: list[str]) -> ImageSet:
    """Without the copies of training images: those on the card, and of a small training split."""
    card, split = stated.card, stated.purpose
    if split == "test" and is_published(splits):
        return images
    record = (card and card.data) or DataFingerprint()
    # Older cards count such copies without listing them, so they have to be found again.
    is_its_test = split == "test" and len(images) == record.counts.get("test")
    is_its_test &= are_among(splits.class_names, card.class_names if card else None)
    counted = record.leaked if is_its_test and not record.seen else 0
    train, is_seen = splits.train, np.zeros(len(images), bool)
    if counted and splits.pool:
        train = splits.pool
    if train and (counted or len(train) * math.prod(train.shape) <= _VALUES_WORTH_COMPARING):
        if train.pixels is images.pixels:
            train = replace(train, rows=train.rows[~torch.isin(train.rows, images.rows)])
        with suppress(InputError):  # A corrupt training image is no reason to stop.
            is_seen |= np.isin(hashes_of(images), hashes_of(train))
    if record.seen:
        is_seen |= np.isin(hashes_of(images, record), decoded(record.seen))
    if is_seen.sum() < counted and not stated.assume_unseen:
        raise _question(f"The model was trained on {counted:,} of its run's test images.")
    if not is_seen.any():
        return images
    notes.append(
        f"The splits overlap: {is_seen.sum():,} of the {len(images):,} {split} images are "
        "training images too, and are left out."
    )
    return without(images, is_seen, split)


def unseen_of_given(images: ImageSet, stated: Stated, notes: list[str]) -> ImageSet:
    """The same rules for images that were given from Python, which name no split."""
    record = stated.card.data if stated.card else None
    if record is None or not record.shape:
        return images
    if _is_split("train", images, record):
        raise HeldOut({}, True).refusal("test")
    if listed := held_out_hashes(record):
        hashes = hashes_of(images, record)
        is_held_out = np.isin(hashes, np.concatenate(list(listed.values())))
        if len(np.unique(hashes[is_held_out])) > 1 and not is_held_out.all():
            is_test = np.isin(hashes, listed.get("test", []))
            if not is_test.any():
                raise HeldOut({}, True).refusal("test")
            notes.append(_OWN_POOL)
            images = without(images, ~is_test, "test")
    if record.counts.get("test") == len(images) == STANDARD_TESTS:
        return images
    return unseen_images(images, Splits([]), stated, notes)


def held_out_by_the_source(
    sets: dict[str, ImageSet], names: list[str], splits: Splits, stated: Stated, count: int | None
) -> dict[str, ImageSet]:
    """For a fine-tune on its source's data. That may have trained on all that it did not hold out.

    `names` are the splits that were cut, to `count` images if the user has given that.
    """
    source = splits.pool or splits.train
    if not (names and source and (own := _trusted(held_out_by(stated.card, splits), stated))):
        return sets
    if lacking := [name for name in names if name not in own.sets]:
        raise own.refusal(lacking[0])
    held = torch.cat([own.sets[name].rows for name in names])
    if all(torch.isin(sets[name].rows, held).all() for name in names):
        return sets
    if stated.card and stated.test not in (None, stated.card.test):
        raise InputError(
            f"data.test is {stated.test}, but the source of --finetune may have been trained on "
            "those images. Leave it out, to test on the ones that it held out."
        )
    if count not in (None, recorded := len(own.sets["validation"])):
        raise NotStatedError(
            f"data.validation is {count}, but the source of --finetune may have been trained on "
            "those images.",
            {"the ones that it held out": {"data.validation": recorded}},
        )
    train = replace(source, rows=source.rows[~torch.isin(source.rows, held)])
    return sets | own.sets | {"train": train}
