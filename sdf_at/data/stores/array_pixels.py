"""An array's rows as images, whatever their axes and scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import MAX_PIXELS, is_channels_last, without_alpha
from sdf_at.data.stores.array_files import Array, PlainArray, WholeArray
from sdf_at.data.stores.base import Chunk, Rows, Store

_ROUNDING = 1e-3  # Of the full scale: a step of float16 above 1.
_BYTES_THAT_SHOW_THE_SCALE = 2**25
_ALL_BUT_BLACK = 16


@dataclass(frozen=True)
class ArrayPixels(Store):
    """NHW, NHWC or NCHW, on a scale that ends at `white`: 1, 255 or 65,535."""

    array: Array
    white: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Array, notes: list[str]) -> Self:
        """The scale is told from the first images. Later ones are checked as they are read."""
        shape = _image_shape(array)
        if array.dtype == np.uint8 and isinstance(array, WholeArray):
            return cls(array, 255, shape)
        lowest, highest, has_fractions = _range_of(array)
        white = _white_of(array.dtype, highest)
        # Fractions a little above 1 are more likely scaled wrongly than all but black.
        if white > 1 and highest < _ALL_BUT_BLACK and has_fractions:
            raise _out_of_range(array.source, lowest, highest)
        pixels = cls(array, white, shape)
        if pixels._needs_clipping(lowest, highest):
            notes.append(
                f"{array.source}: pixels run from {lowest:.9g} to {highest:.9g}. That is taken for "
                f"rounding, and they are clipped to [0, {white}]."
            )
        if white > 1 and 0 < highest <= _ALL_BUT_BLACK * white / 255:
            notes.append(
                f"{array.source}: pixels reach only {highest:g}, and are read on a scale to "
                f"{white}, so the images are all but black. If that is wrong, store floats to 1."
            )
        return pixels

    def __len__(self) -> int:
        return len(self.array)

    def scan(self, rows: Rows) -> Iterator[Chunk]:
        return map(self._as_pixels, self.array.scan(rows))

    @property
    def is_seekable(self) -> bool:
        return isinstance(self.array, PlainArray)

    def seekable(self) -> Self:
        return replace(self, array=self.array.seekable())

    def _as_pixels(self, images: NDArray[Any]) -> Tensor:
        images = _channels_first(images)
        if images.dtype == np.uint8:
            return torch.from_numpy(np.ascontiguousarray(images))
        if self._needs_clipping(float(images.min()), float(images.max())):
            images = images.clip(0, self.white)
        return torch.from_numpy(np.ascontiguousarray(images, dtype=np.float32)) / self.white

    def _needs_clipping(self, lowest: float, highest: float) -> bool:
        slack = _ROUNDING * self.white if self.array.dtype.kind == "f" else 0
        if not (lowest >= -slack and highest <= self.white + slack):
            raise _out_of_range(self.array.source, lowest, highest)
        return lowest < 0 or highest > self.white


def _channels_first(images: NDArray[Any]) -> NDArray[Any]:
    if images.ndim == 3:
        return images[:, None]
    images = images.transpose(0, 3, 1, 2) if is_channels_last(images.shape[1:]) else images
    return images[:, : without_alpha(images.shape[1])]


def _image_shape(array: Array) -> tuple[int, ...]:
    shape = array.shape[1:]
    if len(shape) == 2:
        shape = (1, *shape)
    elif is_channels_last(shape):
        shape = (shape[2], *shape[:2])
    has_channels = len(shape) == 3 and (shape[0] in (1, 3, 4) or 0 < shape[0] < min(shape[1:]))
    if not has_channels or array.dtype.kind in "SU":
        raise InputError(
            f"{array.source} holds {array.dtype} values of shape {array.shape}. Images are "
            "numbers, as NHW, NHWC or NCHW with fewer channels than rows and columns."
        )
    if shape[1] * shape[2] > MAX_PIXELS:
        raise InputError(f"{array.source} has images of over {MAX_PIXELS:,} pixels, the limit.")
    return (without_alpha(shape[0]), *shape[1:])


def _range_of(array: Array) -> tuple[float, float, bool]:
    """The least and greatest of the first pixels, and whether any of them is a fraction."""
    lowest, highest, has_fractions, seen = np.inf, -np.inf, False, 0
    for images in map(_channels_first, array.chunks()):
        lowest = np.minimum(lowest, float(images.min()))
        highest = np.maximum(highest, float(images.max()))
        if array.dtype.kind == "f" and not has_fractions:
            has_fractions = bool((images != images.round()).any())
        seen += images.nbytes
        is_plain = array.dtype == np.uint8 and highest > _ALL_BUT_BLACK
        if is_plain or seen >= _BYTES_THAT_SHOW_THE_SCALE:
            break
    return float(lowest), float(highest), has_fractions


def _white_of(dtype: np.dtype[Any], highest: float) -> int:
    if (dtype.kind, dtype.itemsize) == ("u", 2) and highest > 255:
        return 65535
    return 255 if dtype == np.uint8 or highest > 1 + _ROUNDING else 1


def _out_of_range(source: str, lowest: float, highest: float) -> InputError:
    return InputError(
        f"{source}: pixels run from {lowest:.4g} to {highest:.4g}. Store them from 0 to 1 or "
        "0 to 255, not normalised: the model does that."
    )
