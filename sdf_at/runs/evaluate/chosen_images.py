"""The images that the command scores, and what the user should know about them."""

from sdf_at._core.errors import InputError
from sdf_at.data import (
    ImageSet,
    Splits,
    are_among,
    in_model_order,
    read_corruptions,
    split_to_evaluate,
    unseen_images,
)
from sdf_at.models import Card
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.seen_images import seen_images_notes


def choose_images(
    splits: Splits, settings: Settings, card: Card, notes: list[str]
) -> tuple[ImageSet, int]:
    """They come with the size of their whole split."""
    split = settings.split
    if (whole := split_to_evaluate(splits, split, notes, card)) is None:
        raise InputError(f"{settings.root} has no {split} images.")
    if splits.is_labelled and not settings.protocol:
        _check_has_classes(splits.class_names, card)
        whole = unseen_images(whole, splits, split, card, notes)
    images = whole.sample(settings.samples).ready()
    if not splits.is_labelled:
        return images, len(whole)
    if len(images) < settings.samples:
        notes.append(f"The data has only {len(images)} {split} images.")
    if split == "validation":
        notes += seen_images_notes(settings.model, card, splits.class_names, {split: images})
    return images, len(whole)


def _check_has_classes(names: list[str], card: Card) -> None:
    """A lone folder that names no class of the model's is a folder of pictures with no labels."""
    if len(names) == 1 and not (names[0].isdecimal() or are_among(names, card.class_names)):
        raise InputError(
            f"All the images have the label {names[0]!r}, which is no class of the model's, so an "
            "accuracy would mean nothing. Name or number their class as the model does."
        )


def corrupted_images(
    splits: Splits, clean: ImageSet, settings: Settings, card: Card, classes: int
) -> dict[str, list[ImageSet]]:
    """The first of each kind and severity, as many as the clean ones and in the same form."""
    if (root := settings.corruptions) is None:
        return {}
    if settings.split != "test" or not splits.is_labelled:
        raise InputError("--corruptions holds test images, so it needs the data's test split.")

    def fitted(images: ImageSet) -> ImageSet:
        if len(images) < len(clean) or images.shape != clean.shape:
            raise InputError(
                f"--corruptions {root} has {len(images):,} images of shape {images.shape} for each "
                f"severity, but there are {len(clean):,} clean ones of shape {clean.shape}."
            )
        part = images.part(0, len(clean))
        return in_model_order(part, splits.class_names, card.class_names, classes, [])[0]

    sets = read_corruptions(root, len(splits.class_names), clean.layout)
    return {kind: list(map(fitted, severities)) for kind, severities in sets.items()}
