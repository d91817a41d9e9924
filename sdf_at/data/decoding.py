"""Decode image files, however they were saved."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.layout import COLOUR, GREY, MAX_PIXELS, Layout, Size, as_floats, fit_batch
from sdf_at.data.scale import SIXTEEN_BITS, Peak, as_pixels, scale_of
from sdf_at.data.stated import Stated
from sdf_at.data.stores import Encoded

_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")
_UNNAMED = "A picture"
_OTHER_BYTE_ORDER = {"16B": "16L", "16L": "16B", "16N": "16B"}
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class Header(NamedTuple):
    """Only a picture of over 8 bits has a `peak`."""

    size: Size
    is_grey: bool
    has_alpha: bool
    peak: Peak | None


def header_of(item: Encoded, exif_rotation: bool = True) -> Header:
    with _opened(item) as picture:
        deep = _deep_values(picture, item)
        is_turned = exif_rotation and _orientation(picture) in (5, 6, 7, 8)
        return Header(
            picture.size if is_turned else (picture.height, picture.width),
            picture.mode in _GREY_MODES,
            picture.has_transparency_data,
            None if deep is None else Peak.of(item.name, deep, is_array=False),
        )


def decode(item: Encoded, layout: Layout) -> Tensor:
    """One image in the layout, as uint8 (C, H, W)."""
    with _opened(item) as picture:
        return _pixels_of(picture, layout, item)


def load_image(
    image: str | Path | Image.Image, layout: Layout, stated: Stated | None = None
) -> Tensor:
    """A lone file or Pillow image in the layout, as (C, H, W) floats."""
    stated = stated or Stated()
    item = None if isinstance(image, Image.Image) else Encoded(str(image))
    with _opened(item) if item else nullcontext(cast(Image.Image, image)) as picture:
        deep = _deep_values(picture, item)
        peaks = [] if deep is None else [Peak.of(item.name if item else _UNNAMED, deep, False)]
        scale = scale_of(peaks, stated.scale, stated.trained_scale)
        return as_floats(_pixels_of(picture, replace(stated.applied_to(layout), scale=scale), item))


def _pixels_of(picture: Image.Image, layout: Layout, item: Encoded | None) -> Tensor:
    name = item.name if item else _UNNAMED
    if layout.channels is None:
        layout = replace(layout, channels=GREY if picture.mode in _GREY_MODES else COLOUR)
    deep = _deep_values(picture, item)
    picture.load()  # A TIFF file turns itself now.
    turn = _UPRIGHT.get(_orientation(picture)) if layout.exif_rotation else None
    # Of colour, Pillow has kept the high bytes, which are on the full scale already.
    if deep is not None and (deep.ndim == 2 or (layout.scale or SIXTEEN_BITS) != SIXTEEN_BITS):
        alpha = np.atleast_3d(np.asarray(picture))[..., COLOUR:].astype(np.uint8)
        levels = np.dstack([_as_bytes(name, deep, layout.scale), alpha])
        picture = Image.fromarray(levels[..., 0] if deep.ndim == 2 else levels)
    elif picture.has_transparency_data:
        picture = picture.convert("RGBA")
    elif picture.mode not in ("L", "RGB"):
        picture = picture.convert("L" if picture.mode == "1" else "RGB")
    values = np.atleast_3d(np.array(picture if turn is None else picture.transpose(turn)))
    if deep is None and layout.scale:
        values[..., :COLOUR] = _as_bytes(name, values[..., :COLOUR], layout.scale)
    return fit_batch(torch.from_numpy(values.transpose(2, 0, 1)[None]), layout, name)[0]


def _as_bytes(name: str, values: NDArray[Any], scale: float | None) -> NDArray[np.uint8]:
    pixels = as_pixels(name, values, scale)
    return pixels if pixels.dtype == np.uint8 else (pixels * 255).round().astype(np.uint8)


def _deep_values(picture: Image.Image, item: Encoded | None) -> NDArray[Any] | None:
    """The values of a picture of over 8 bits. Pillow's own conversion would clip them."""
    if picture.mode.startswith(("I", "F")):
        return np.asarray(picture)
    tiles = getattr(picture, "tile", None)
    if item is None or not tiles or not re.search("RGBA?;16[BLN]", str(tiles[0].args)):
        return None
    # Pillow keeps the high bytes of 16-bit colour. Told the other byte order, it keeps the low.
    with _opened(item) as again:
        vars(again)["tile"] = [tile._replace(args=_swapped(tile.args)) for tile in tiles]
        low = np.asarray(again)
    return (np.asarray(picture, np.uint16) * 256 + low)[..., :COLOUR]


def _swapped(arguments: Any) -> Any:
    if isinstance(arguments, str):
        return arguments[:-3] + _OTHER_BYTE_ORDER[arguments[-3:]]
    return (_swapped(arguments[0]), *arguments[1:])


def _orientation(picture: Image.Image) -> int:
    try:
        return int(picture.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Broken EXIF data fails in many ways, and leaves the pixels whole.
        return 1


@contextmanager
def _opened(item: Encoded) -> Iterator[Image.Image]:
    too_large = f"{item.name} has over {MAX_PIXELS:,} pixels, the limit. Shrink it."
    try:
        with Image.open(item.name if item.content is None else io.BytesIO(item.content)) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise InputError(too_large)
            yield picture
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, SyntaxError, ValueError) as error:
        cause = "unknown format" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"{item.name} is not a readable image ({cause}). Replace or remove it."
        ) from error
