"""Cut a validation split out of the training set, so that nothing is chosen on test images."""

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet, Splits

_MAX_DEFAULT_VALIDATION = 5000


def held_out(images: int, validation: int | None) -> int:
    held = validation or max(1, min(images // 10, _MAX_DEFAULT_VALIDATION))
    if held >= images:
        raise InputError(
            f"Holding out {held} of {images} images leaves none to train on. Lower data.validation."
        )
    return held


def three_splits(splits: Splits, validation: int | None) -> dict[str, ImageSet]:
    """`train`, `validation` and `test`, as far as the data has them.

    One pool of images also gives up its first ones for testing, as many as for validation.
    """
    train, test = splits.train, splits.test
    if pool := splits.pool:
        held = held_out(len(pool), validation)
        train, test = pool.part(held), pool.part(0, held)
    sets = {"test": test} if test else {}
    if train:
        kept = len(train) - held_out(len(train), validation)
        sets |= {"train": train.part(0, kept), "validation": train.part(kept)}
    return sets
