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
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.layout import Layout, as_floats, fit_batch, fit_picture

MAX_PIXELS = 80_000_000
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")
_FULL_WHITE = 2**16 - 1
_WHITES = (2**8 - 1, 2**12 - 1, _FULL_WHITE)
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class Encoded(NamedTuple):
    """An image file's path; or its bytes, with a name for error messages."""

    name: str
    content: bytes | None = None


class Survey(NamedTuple):
    """How often each (height, width) was seen, and 1 if all images were grey or else 3.

    `whites` has the name of one 16-bit picture for each scale that such pictures were seen on.
    """

    sizes: Counter[tuple[int, int]]
    channels: int
    whites: dict[int, str]


def survey(images: Iterable[Encoded], rotates: bool = True) -> Survey:
    """It reads only headers, except of 16-bit pictures."""
    sizes: Counter[tuple[int, int]] = Counter()
    grey, whites = True, dict[int, str]()
    for item in images:
        with _opened(item) as image:
            if (values := _deep_values(image, item)) is not None:
                whites.setdefault(_white_of(values), item.name)
            turned = rotates and _orientation(image) in (5, 6, 7, 8)
            sizes[image.size if turned else (image.height, image.width)] += 1
            grey &= image.mode in _GREY_MODES
    return Survey(sizes, 1 if grey else 3, whites)


def decode(item: Encoded, layout: Layout) -> Tensor:
    """One image as uint8 (C, H, W). It is in colour unless the layout has one channel."""
    with _opened(item) as opened:
        picture = _plain(opened, layout, item).convert("L" if layout.channels == 1 else "RGB")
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
        return as_floats(fit_picture(_plain(image, layout), replace(layout, channels=channels)))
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


def _plain(image: Image.Image, layout: Layout, item: Encoded | None = None) -> Image.Image:
    """Upright, and in 8 bits. Pillow's own conversion clips deeper values instead of scaling."""
    values = _deep_values(image, item)
    image.load()  # A TIFF file turns itself now.
    turn = _UPRIGHT.get(_orientation(image)) if layout.exif_rotation else None
    if values is not None:
        white = _white_of(values)
        # A dark picture is on its set's scale, unless that would leave it wholly black.
        white = max(white, layout.white or 0) if white > _WHITES[0] else white
        if (_FULL_WHITE if layout.full_16_bits else white) < _FULL_WHITE:
            image = _from_levels(values * (255 / white))
        elif values.ndim == 2:
            image = _from_levels(values * (1 / 257))
    elif image.mode == "F":
        values = np.nan_to_num(np.asarray(image))
        image = _from_levels(values * (255 if values.max() <= 1 else 1))
    elif image.mode == "P":
        image = image.convert("RGBA")
    return image if turn is None else image.transpose(turn)


def _from_levels(levels: NDArray[Any]) -> Image.Image:
    return Image.fromarray(levels.round().clip(0, 255).astype(np.uint8))


def _deep_values(image: Image.Image, item: Encoded | None) -> NDArray[np.float32] | None:
    """The values of a 16-bit picture."""
    if image.mode.startswith("I"):
        return np.asarray(image, dtype=np.float32)
    tiles = getattr(image, "tile", None)
    if item is None or not tiles or tiles[0][3] not in ("RGB;16B", "RGBA;16B"):
        return None
    # Pillow keeps the high bytes of a colour PNG. Told the other byte order, it keeps the low ones.
    with _opened(item) as again:
        vars(again)["tile"] = [tile._replace(args=tile[3].replace("16B", "16L")) for tile in tiles]
        low = np.asarray(again)
    return (np.asarray(image, dtype=np.float32) * 256 + low)[..., :3]


def _white_of(values: NDArray[Any]) -> int:
    """Cameras and scanners often store 8 or 12 bits in 16."""
    highest = values.max()
    return next((white for white in _WHITES if highest <= white), _FULL_WHITE)


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Broken EXIF data fails in many ways, and leaves the pixels whole.
        return 1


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
