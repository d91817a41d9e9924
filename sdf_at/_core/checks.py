"""Refuse bad arguments before any work starts."""

import torch
from torch import Tensor

from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.norms import LARGEST_SIZE


def check_counts(minimum: int = 1, **counts: int | None) -> None:
    """Each count is None or a whole number of at least `minimum`."""
    for name, count in counts.items():
        if count is None:
            continue
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < minimum:
            raise InputError(f"{name} is a whole number, {minimum} or more, not {count!r}.")


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"seed is from 0 to 2**32 - 1, not {seed}.")


def check_sizes(**sizes: float | None) -> None:
    """Each size is None or a finite number of at least 0."""
    for name, size in sizes.items():
        if size is not None and (isinstance(size, str) or not 0 <= size <= LARGEST_SIZE):
            raise InputError(f"{name} is a finite number, 0 or more, not {size!r}.")


def check_images(images: Tensor, domain: Domain = PIXELS) -> None:
    if not isinstance(images, Tensor) or images.ndim < 2:
        raise InputError("images is a tensor with a batch dimension first; use image[None].")
    if images.dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"images are float32 or float64, not {images.dtype}. Divide 8-bit pixels by 255; "
            "for half precision, use torch.autocast."
        )
    domain.check(images)


def check_classes(name: str, classes: Tensor, images: int, logits: int | None = None) -> None:
    """`classes` holds one index below `logits` for each of the images."""
    if not isinstance(classes, Tensor) or classes.shape != (images,):
        found = tuple(classes.shape) if isinstance(classes, Tensor) else type(classes).__name__
        raise InputError(f"{name} is a tensor of shape ({images},), one an image, not {found}.")
    if classes.is_floating_point() and (classes != classes.round()).any():
        raise InputError(f"{name} are class indices, not fractions.")
    if logits is None:
        return
    outside = (classes < 0) | (classes >= logits)
    if outside.any():
        raise InputError(
            f"{name} hold class {int(classes[outside][0])}, but the model has classes 0 to "
            f"{logits - 1}."
        )
