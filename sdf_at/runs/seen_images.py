"""Say when a model is scored on images that its earlier training may have seen."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sdf_at.data import ImageSet, hashes_of, held_out_hashes
from sdf_at.models import Card


def seen_images_notes(
    source: str, card: Card, class_names: Sequence[str] | None, sets: Mapping[str, ImageSet]
) -> list[str]:
    """`card` is the source's, and `sets` are the splits that are meant to be new to it.

    They are from its training data if some of them are images that it held out. A card that
    describes its training images in words is taken at its word for any data of its classes.
    """
    if (record := card.data) is None:
        return []
    words = {word.lower() for word in class_names or () if not word.isdecimal()}
    has_other_classes = words and words.isdisjoint(word.lower() for word in card.class_names or ())
    stored = [] if has_other_classes else list(held_out_hashes(record).values())
    is_held_out = {
        name: np.isin(hashes_of(images, record), np.concatenate(stored)) if stored else np.zeros(1)
        for name, images in sets.items()
    }
    is_its_data = record.description or any(found.any() for found in is_held_out.values())
    names = " and ".join(name for name, found in is_held_out.items() if not found.all())
    if has_other_classes or not (is_its_data and names):
        return []
    seen = record.description or "this data, with other images held out"
    return [
        f"{Path(source).name.removesuffix('.safetensors')} was trained on {seen}. If the {names} "
        "images are among its training images, their figures flatter the model."
    ]
