"""What a model's card records of the images that it was trained on."""

import base64
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import AfterValidator, Field, NonNegativeInt


def _checked_hashes(text: str) -> str:
    if len(base64.b64decode(text, validate=True)) % 8:
        raise ValueError("each hash has 8 bytes")
    return text


def _checked_shape(shape: list[int]) -> list[int]:
    if len(shape) not in (0, 3) or not all(1 <= side <= 2**13 for side in shape):
        raise ValueError("a shape is channels, height and width, each up to 8,192")
    return shape


_Split = Annotated[str, Field(pattern="^(train|extra|validation|test)$")]
_Hashes = Annotated[str, AfterValidator(_checked_hashes)]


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

    shape: Annotated[list[int], AfterValidator(_checked_shape)] = field(default_factory=list)
    counts: dict[_Split, NonNegativeInt] = field(default_factory=dict)
    digests: dict[_Split, str] = field(default_factory=dict)
    held_out: dict[_Split, _Hashes] = field(default_factory=dict)
    leaked: NonNegativeInt = 0
    by_position: bool = False
    description: Annotated[str, Field(max_length=200)] = ""
    seen: _Hashes = ""
