"""What a model's card records of the images that it was trained on."""

from dataclasses import dataclass, field
from typing import Protocol


@dataclass(frozen=True)
class DataFingerprint:
    """The mappings are by split: train, extra, validation and test.

    Attributes:
        shape: That of the images when they were hashed, if the held-out ones are listed.
        counts: How many images each split had.
        digests: Of each split's images and labels, in order.
        held_out: The hashes of the images that were held out of training, in Base64.
        leaked: How many test images were training or extra images too.
        seen: The hashes of those, and of such validation images, in Base64. They are never scored.
        by_position: The first and last images were held out, as by all runs before format 3.
        description: The training images in words, where hashes cannot tell them.
    """

    shape: list[int] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    held_out: dict[str, str] = field(default_factory=dict)
    leaked: int = 0
    by_position: bool = False
    description: str = ""
    seen: str = ""


class TrainedOn(Protocol):
    """The part of a card that the data's readers need."""

    @property
    def class_names(self) -> list[str] | None: ...
    @property
    def dataset(self) -> str | None: ...
    @property
    def pool(self) -> int | None: ...
    @property
    def validation(self) -> int | None: ...
    @property
    def data(self) -> DataFingerprint | None: ...
