"""Say when a shipped model is validated on images that it may have been trained on."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor

from sdf_at._core.bundled import SHIPPED_MODELS
from sdf_at._core.records import sha256_of

_CIFAR_10 = {
    "airplane",
    "automobile",
    "bird",
    "cat",
    "deer",
    "dog",
    "frog",
    "horse",
    "ship",
    "truck",
}
# The first of CIFAR-10's last 1,000 training images, which speednet-sdf held out, in 8 bits.
_IMAGES_TO_RECOGNISE = 16
_HELD_OUT_SHA256 = "05b4511ac1af1f50358144239241de251ecf287247d6610e4a051ed3483e0b4d"
_SHUFFLED = "wrn-10-4-sdf"  # Its copy of the images was in another order.


def seen_images_notes(
    source: str | None, class_names: Sequence[str] | None, first: Callable[[int], Tensor]
) -> list[str]:
    """`first(count)` gives the first validation images. It is called only where they matter."""
    name = Path(source or "").name.removesuffix(".safetensors")
    words = {word.lower() for word in class_names or () if not word.isdecimal()}
    if name not in SHIPPED_MODELS or (words and words.isdisjoint(_CIFAR_10)):
        return []
    if name == _SHUFFLED:
        seen = "nine tenths of CIFAR-10's training images, drawn from all over the set"
    elif _fingerprint(first(_IMAGES_TO_RECOGNISE)) == _HELD_OUT_SHA256:
        return []
    else:
        seen = "the first 49,000 of CIFAR-10's training images"
    return [
        f"{name} was trained on {seen}. If the validation images are among those, their figures "
        "flatter the model. It has seen none of CIFAR-10's test images."
    ]


def _fingerprint(images: Tensor) -> str:
    return sha256_of([(255 * images).round().byte()])
