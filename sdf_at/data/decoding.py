"""Decode image files, however they were saved."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.layout import Layout, as_floats, fit_batch, fit_picture

MAX_PIXELS = 80_000_000
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")


class Encoded(NamedTuple):
    """An image file's path; or its bytes, with a name for error messages."""

    name: str
    content: bytes | None = None


class Survey(NamedTuple):
    """How often each (height, width) was seen, and 1 if all images were grey or else 3."""

    sizes: Counter[tuple[int, int]]
    channels: int


def survey(images: Iterable[Encoded]) -> Survey:
    """It reads only headers."""
    sizes: Counter[tuple[int, int]] = Counter()
    grey = True
    for item in images:
        with _opened(item) as image:
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            sizes[image.size if turned else (image.height, image.width)] += 1
            grey &= image.mode in _GREY_MODES
    return Survey(sizes, 1 if grey else 3)


def decode(item: Encoded, layout: Layout) -> Tensor:
    """One image as uint8 (C, H, W). It is in colour unless the layout has one channel."""
    with _opened(item) as opened:
        ImageOps.exif_transpose(opened, in_place=True)
        picture = _in_8_bits(opened).convert("L" if layout.channels == 1 else "RGB")
    return fit_picture(picture, layout)


def load_image(image: str | Path | Image.Image | NDArray[Any] | Tensor, layout: Layout) -> Tensor:
    """A file, a Pillow image, or an HW, HWC or CHW array, as (C, H, W) floats in the layout.

    Arrays hold uint8, or floats in [0, 1].
    """
    if isinstance(image, str | Path):
        item = Encoded(str(image))
        channels = layout.channels or survey([item]).channels
        return as_floats(decode(item, replace(layout, channels=channels)))
    if isinstance(image, Image.Image):
        channels = layout.channels or (1 if image.mode in _GREY_MODES else 3)
        upright = _in_8_bits(ImageOps.exif_transpose(image) or image)
        return as_floats(fit_picture(upright, replace(layout, channels=channels)))
    pixels = image if isinstance(image, Tensor) else torch.from_numpy(np.array(image))
    if pixels.ndim == 2:
        pixels = pixels[None]
    elif is_channels_last(pixels.shape):
        pixels = pixels.permute(2, 0, 1)[:3]
    return as_floats(fit_batch(pixels[None], layout)[0])


def is_channels_last(shape: Sequence[int]) -> bool:
    """Whether one image's shape is HWC, not CHW. Any other number of channels is the least side."""
    if len(shape) != 3 or shape[0] in (1, 3):
        return False
    return shape[2] in (1, 3, 4) or shape[2] < min(shape[:2])


def without_alpha(channels: int) -> int:
    """Four channels are taken for RGBA."""
    return 3 if channels == 4 else channels


def _in_8_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips 16-bit and float images instead of scaling them."""
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image, dtype=np.float32)
        factor = 1 / 257 if image.mode != "F" else 255 if values.max() <= 1 else 1
        return Image.fromarray((values * factor).round().clip(0, 255).astype(np.uint8))
    return image.convert("RGBA") if image.mode == "P" else image


@contextmanager
def _opened(item: Encoded) -> Iterator[Image.Image]:
    too_large = InputError(f"{item.name} has over {MAX_PIXELS:,} pixels, the limit. Shrink it.")
    source = item.name if item.content is None else io.BytesIO(item.content)
    try:
        with Image.open(source) as image:
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise too_large from error
    except (OSError, SyntaxError, ValueError) as error:
        cause = "unknown format" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"{item.name} is not a readable image ({cause}). Replace or remove it."
        ) from error
