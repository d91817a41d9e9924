"""The images that the command scores, and what the user should know about them."""

from sdf_at._core.errors import InputError
from sdf_at.data import ImageSet, Splits, leak_notes, split_to_evaluate
from sdf_at.models import Card
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.seen_images import seen_images_notes


def choose_images(splits: Splits, settings: Settings, card: Card, notes: list[str]) -> ImageSet:
    split = settings.split
    if (whole := split_to_evaluate(splits, split, notes, card)) is None:
        raise InputError(f"{settings.root} has no {split} images.")
    images = whole.sample(settings.samples).ready()
    if not splits.is_labelled:
        return images
    if len(images) < settings.samples:
        notes.append(f"The data has only {len(images)} {split} images.")
    notes += leak_notes(images, splits, split, card)
    if split == "validation":
        notes += seen_images_notes(settings.model, card, splits.class_names, {split: images})
    return images
