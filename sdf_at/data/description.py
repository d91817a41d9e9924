"""What a run needs to know of its data."""

from typing import NamedTuple


class Outline(NamedTuple):
    train_images: int
    shape: tuple[int, ...]
    classes: int
