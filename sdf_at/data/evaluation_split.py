"""Which images an evaluation scores, so that none is one of the model's training images."""

from contextlib import suppress

import numpy as np

from sdf_at._core.data_fingerprint import TrainedOn
from sdf_at._core.errors import InputError
from sdf_at.data.fingerprints import hashes_of, held_out_hashes
from sdf_at.data.holding_out import as_recorded, splits_to_cut, three_splits
from sdf_at.data.image_set import ImageSet, Splits

_IMAGES_TO_RECOGNISE = 128  # At each end of each split.
_LEAST_RECOGNISED = 0.02  # Unrelated sets may share a blank image.


def split_to_evaluate(
    splits: Splits, split: str, notes: list[str], card: TrainedOn
) -> ImageSet | None:
    """The `test` or `validation` images. `card` says what the model was trained on."""
    if not splits.is_labelled:
        return splits.pool
    if split != "validation" and not splits.pool:
        return splits.test
    own = _own_splits(splits, card)
    if split != "validation":
        if own and own.get("test"):
            notes.append(
                "The model was trained on this pool of images, or on one of the same size and "
                "classes: only its test part is used. For new images, name their split test."
            )
            return own["test"]
        if own:
            raise InputError(
                "The model was trained on these images, and none of its test images is among them. "
                "Give images that it has not seen."
            )
        if splits.cuts_by_position and card.pool:
            notes.append(
                "The model was trained on other splits of what may be these images, and its test "
                "images cannot be told among them. If they are the same, these figures flatter it."
            )
        return splits.pool
    if own and own.get("validation"):
        return own["validation"]
    if splits.validation:
        return splits.validation
    if splits.tests_on_validation:
        notes.append("The data has no labelled test split, so its validation split serves as both.")
        return splits.test
    if images := three_splits(splits, card.validation).get("validation"):
        notes.append(
            f"The data has no validation split, so {len(images):,} of its "
            f"{'training ' if splits.train else ''}images stand in. Unless the model's training "
            "held them out, these figures flatter it."
        )
    return images


def _own_splits(splits: Splits, card: TrainedOn) -> dict[str, ImageSet] | None:
    """The splits of the model's run, if it was trained on this data."""
    source, names = splits.pool or splits.train, splits_to_cut(splits, card.validation)
    if not source or not names:
        return None
    sets = dict.fromkeys(names, source.part(0, 0)) | {"train": source}
    with suppress(InputError):  # Too few images to hold any out.
        sets = three_splits(splits, card.validation)
    if card.data is None or not (stored := held_out_hashes(card.data)):
        is_same = (
            card.pool == len(source) if splits.pool else card.class_names == splits.class_names
        )
        return sets if is_same and not (card.data and card.data.description) else None
    # A fine-tune may have held out only the last of those that are cut by default.
    ends = (0, _IMAGES_TO_RECOGNISE), (-_IMAGES_TO_RECOGNISE, None)
    parts = (sets[name].part(*end) for name in [*names, "train"] for end in ends)
    hashes = np.concatenate([hashes_of(part, card.data) for part in parts])
    if np.isin(hashes, np.concatenate(list(stored.values()))).mean() >= _LEAST_RECOGNISED:
        return as_recorded(sets, names, source, card.data)
    # Pictures that were saved anew have other pixels, but are cut by their names as before.
    are_cut_alike = all(len(sets[name]) == card.data.counts.get(name) for name in names)
    is_alike = card.pool == len(source) and card.class_names == splits.class_names
    return sets if splits.pool and is_alike and are_cut_alike else None
