"""Bring images, however they were saved, to one size and one number of channels."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor
from torch.nn import functional

from sdf_at._core.errors import InputError

MAX_PIXELS = 80_000_000
_HEADERS_TO_SAMPLE = 256
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")


class Encoded(NamedTuple):
    """An image file's path; or its bytes, with a name for error messages."""

    name: str
    content: bytes | None = None


@dataclass(frozen=True)
class Layout:
    """The shape that images are brought to. None leaves that part as it is."""

    size: tuple[int, int] | None = None  # height, width
    channels: int | None = None
    crop_share: float = 1.0
    interpolation: str = "bilinear"


def complete(layout: Layout, images: Sequence[Encoded]) -> Layout:
    """Fill in the commonest size, and one channel if all are grey, from a sample of headers."""
    sizes: Counter[tuple[int, int]] = Counter()
    grey = True
    for item in images[:: max(1, len(images) // _HEADERS_TO_SAMPLE)]:
        with _opened(item) as image:
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            sizes[image.size if turned else (image.height, image.width)] += 1
            grey &= image.mode in _GREY_MODES
    size, channels = sizes.most_common(1)[0][0], 1 if grey else 3
    return replace(layout, size=layout.size or size, channels=layout.channels or channels)


def decode(item: Encoded, layout: Layout) -> Tensor:
    """One image as uint8 (C, H, W)."""
    with _opened(item) as opened:
        ImageOps.exif_transpose(opened, in_place=True)
        image = _in_8_bits(opened).convert("L" if layout.channels == 1 else "RGB")
    if layout.size is not None and (image.height, image.width) != layout.size:
        (height, width), (top, left) = _resize_and_crop((image.height, image.width), layout)
        image = image.resize((width, height), Image.Resampling[layout.interpolation.upper()])
        image = image.crop((left, top, left + layout.size[1], top + layout.size[0]))
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def resize_batch(pixels: Tensor, layout: Layout) -> Tensor:
    """Bring an array's (B, C, H, W) images to the layout's size."""
    if layout.size is None or pixels.shape[2:] == layout.size:
        return pixels
    size, (top, left) = _resize_and_crop((pixels.shape[2], pixels.shape[3]), layout)
    mode = "bicubic" if layout.interpolation == "bicubic" else "bilinear"
    resized = functional.interpolate(pixels, size, mode=mode, antialias=True)
    resized = resized.clamp(0, 1) if resized.is_floating_point() else resized
    return resized[..., top : top + layout.size[0], left : left + layout.size[1]]


def _resize_and_crop(
    size: tuple[int, int], layout: Layout
) -> tuple[tuple[int, int], tuple[int, int]]:
    """The size to resize to, keeping proportions, and the top left corner of the centre crop."""
    height, width = layout.size or size
    least = int(height / layout.crop_share + 1e-6), int(width / layout.crop_share + 1e-6)
    resized = (
        max(least[0], least[1] * size[0] // size[1]),
        max(least[1], least[0] * size[1] // size[0]),
    )
    return resized, (round((resized[0] - height) / 2), round((resized[1] - width) / 2))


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
