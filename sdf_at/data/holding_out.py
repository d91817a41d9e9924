"""Which images validate and which test, so that nothing is chosen on test images."""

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


def three_splits(
    splits: Splits, validation: int | None, own_validation: bool = True
) -> dict[str, ImageSet]:
    """`train`, `validation` and `test`, as far as the data has them.

    Validation images are the data's own, unless a number of training images is asked for.
    One pool of images also gives up its first ones for testing, as many as for validation.
    """
    train, test = splits.train, splits.test
    if pool := splits.pool:
        held = held_out(len(pool), validation)
        train, test = pool.part(held), pool.part(0, held)
    sets = {"test": test} if test else {}
    if splits.validation and own_validation and validation is None:
        return sets | ({"train": train} if train else {}) | {"validation": splits.validation}
    if train:
        kept = len(train) - held_out(len(train), validation)
        sets |= {"train": train.part(0, kept), "validation": train.part(kept)}
    return sets


def split_to_evaluate(
    splits: Splits,
    split: str,
    notes: list[str],
    *,
    class_names: list[str] | None,
    validation: int | None,
    pool: int | None,
) -> ImageSet | None:
    """The `test` or `validation` images, cut so that none of the model's training images is scored.

    The last three arguments are what the model's card says of the data that it was trained on.
    """
    if not splits.is_labelled:
        return splits.pool
    was_split_here = splits.pool is not None and pool == len(splits.pool)
    if split != "validation":
        if not was_split_here:
            return splits.pool or splits.test
        notes.append("The model was trained on this pool of images: only its test part is used.")
        return three_splits(splits, validation)["test"]
    was_trained_here = was_split_here or bool(splits.train and class_names == splits.class_names)
    if splits.validation and not (was_trained_here and validation):
        return splits.validation
    if splits.tests_on_validation and not was_trained_here:
        notes.append("The data has no labelled test split, so its validation split serves as both.")
        return splits.test
    images = three_splits(splits, validation).get("validation")
    if images and not was_trained_here:
        notes.append(
            f"The data has no validation split, so the last {len(images):,} of its "
            f"{'training ' if splits.train else ''}images stand in. Unless the model's training "
            "held them out, these figures flatter it."
        )
    return images
