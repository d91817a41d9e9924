"""The images that the command scores, and what the user should know about them."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from sdf_at._core.errors import InputError
from sdf_at.data import ImageSet, Layout, Splits, in_model_order, read_splits
from sdf_at.data.class_order import are_among
from sdf_at.data.readers.corruptions import read_corruptions
from sdf_at.data.seen import split_to_evaluate, unseen_images
from sdf_at.data.stated import NoSuchColumnError
from sdf_at.models import Card
from sdf_at.runs.evaluate.benchmark_data import Benchmark, read_benchmark
from sdf_at.runs.evaluate.settings import Settings


def read_data(settings: Settings, card: Card, layout: Layout) -> tuple[Splits, Benchmark | None]:
    if settings.protocol:
        return read_benchmark(settings, card, layout)
    read = partial(read_splits, settings.dataset or card.dataset, settings.root, layout)
    stated = settings.stated(card)
    if card.label_column and not stated.label_column:
        with suppress(NoSuchColumnError):
            return read(replace(stated, label_column=card.label_column)), None
    return read(stated), None


def choose_images(
    splits: Splits, settings: Settings, card: Card, notes: list[str]
) -> tuple[ImageSet, int]:
    """They come with the size of their whole split."""
    split, stated = settings.split, settings.stated(card)
    if (whole := split_to_evaluate(splits, stated, notes)) is None:
        raise InputError(f"{settings.root} has no {split} images.")
    if splits.is_labelled and not settings.protocol:
        _check_has_classes(splits.class_names, settings.classes or card.class_names)
        whole = unseen_images(whole, splits, stated, notes)
    images = whole.sample(settings.samples).ready()
    if splits.is_labelled and len(images) < settings.samples:
        notes.append(f"The data has only {len(images)} {split} images.")
    return images, len(whole)


def _check_has_classes(names: list[str], model_names: list[str] | None) -> None:
    """A lone folder that names no class of the model's is a folder of pictures with no labels."""
    if len(names) == 1 and not (names[0].isdecimal() or are_among(names, model_names)):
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
        return in_model_order(
            part, splits.class_names, card.class_names, classes, settings.classes
        )[0]

    sets = read_corruptions(root, len(splits.class_names), clean.layout)
    return {kind: list(map(fitted, severities)) for kind, severities in sets.items()}
