"""A resumed run keeps its splits and classes, and is told what has changed in its data."""

import numpy as np

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError
from sdf_at.data.fingerprints import hashes_of, held_out_hashes
from sdf_at.data.holding_out import as_recorded
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.split_names import some_of
from sdf_at.data.stated import Stated, TrainedOn

_CURE = "Restore the data, or start a new run from these weights with --finetune."


def resumed_splits(
    sets: dict[str, ImageSet], names: list[str], splits: Splits, stated: Stated, count: int | None
) -> dict[str, ImageSet]:
    """`sets`, in which those of `names` were cut to `count`, with no image that was trained on."""
    source, card = splits.pool or splits.train, stated.card
    if source is None or card is None or (record := card.data) is None:
        return sets
    if stated.test not in (None, card.test):
        raise InputError(
            f"data.test has changed to {stated.test}, but a run keeps its test images. Leave it "
            "as it was."
        )
    if not record.shape:  # Its held-out images are not listed, so only a pool's size tells.
        if card.pool and card.pool != len(source):
            raise InputError(
                f"The data has changed: the run had {card.pool:,} images, and now there are "
                f"{len(source):,}. Its test images can no longer be told from the others. {_CURE}"
            )
        return sets
    if names and count is not None and count != card.validation:
        stored = np.concatenate([np.empty(0, np.int64), *held_out_hashes(record).values()])
        if all(np.isin(hashes_of(sets[name], record), stored).all() for name in names):
            return sets
        raise InputError(
            f"data.validation has changed to {count}, which would hold out images that the run has "
            "trained on. Leave it as it was, or start a new run from these weights with --finetune."
        )
    sets = as_recorded(sets, names, source, record) if names else sets
    if lost := [name for name in sets if not sets[name]]:
        raise InputError(
            f"The data has changed: none of the run's {lost[0]} images is left. {_CURE}"
        )
    return sets


def change_notes(card: TrainedOn, now: DataFingerprint, class_names: list[str] | None) -> list[str]:
    """`card` is the checkpoint's. Classes that would get other numbers are refused."""
    notes = _renamed_classes(card.class_names or [], class_names or [])
    if (then := card.data) is None or not then.counts:
        if card.dataset is None and now.digests:
            notes.append("The checkpoint has no fingerprint of its images, so none is checked.")
        return notes
    changes = []
    for name in ("train", "extra", "validation", "test"):
        had, has = then.counts.get(name, 0), now.counts.get(name, 0)
        if had != has:
            changes.append(f"{name} had {had:,} images and has {has:,}")
        elif now.digests.get(name) != then.digests.get(name):
            changes.append(f"{name} has other images or labels, though still {has:,}")
    if changes:
        kept = " The run holds out the images that it did before." if now.held_out else ""
        notes.append(f"The data has changed since the checkpoint: {'; '.join(changes)}.{kept}")
    return notes


def _renamed_classes(then: list[str], now: list[str]) -> list[str]:
    if not then or not now or then == now:
        return []
    changes = some_of(
        f"{old!r} is now {new!r}" for old, new in zip(then, now, strict=False) if old != new
    )
    kept = set(then) & set(now)
    if len(then) != len(now) or any(
        old != new and old in kept for old, new in zip(then, now, strict=True)
    ):
        raise InputError(
            "The classes have changed since the checkpoint, so the model's outputs would get other "
            f"meanings: {changes or f'there were {len(then)}, and are {len(now)}'}. {_CURE}"
        )
    return [f"The classes' names have changed since the checkpoint: {changes}."]
