"""The stored value that becomes 1. A data set has one, and no picture's own values decide it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError, NotStatedError

BYTE, TWELVE_BITS, SIXTEEN_BITS = 2**8 - 1, 2**12 - 1, 2**16 - 1
ALL_BUT_BLACK = 16 / 255
_ROUNDING = 1e-3  # Of the full scale: a step of float16 above 1.


class Peak(NamedTuple):
    """The highest value that was seen in an array, or in a set's pictures of over 8 bits."""

    source: str
    dtype: np.dtype[Any]
    value: float
    is_array: bool = True

    @classmethod
    def of(cls, source: str, values: NDArray[Any], is_array: bool = True) -> "Peak":
        lowest, highest = float(values.min()), float(values.max())
        if not (lowest >= -_ROUNDING * highest and np.isfinite(highest)):
            raise InputError(
                f"{source}: pixels run from {lowest:.4g} to {highest:.4g}. Store them from 0 up, "
                "and not normalised: the model does that."
            )
        return cls(source, values.dtype, highest, is_array)

    @property
    def is_16_bit(self) -> bool:
        return self.dtype.str[1:] == "u2" or (not self.is_array and self.dtype.kind == "i")

    def fits(self, scale: float) -> bool:
        return self.value <= scale * (1 + _ROUNDING * (self.dtype.kind == "f"))

    def question(self, why: str) -> NotStatedError:
        usual = [one for one in (1, 16, 100, BYTE, TWELVE_BITS, SIXTEEN_BITS) if self.fits(one)]
        least = usual[0] if usual else self.value
        whole = SIXTEEN_BITS if self.is_16_bit else BYTE  # It may only be dark.
        return NotStatedError(
            f"{self.source} holds {self.dtype.name} values up to {self.value:g}, {why}. The scale "
            "is the value that stands for white.",
            {f"from 0 to {one:g}": {"data.scale": one} for one in (max(whole, least), least)},
        )


def as_pixels(source: str, values: NDArray[Any], scale: float | None) -> NDArray[Any]:
    """8-bit values on their own scale stay as they are. All others become floats in [0, 1]."""
    if values.dtype == np.uint8 and (scale or BYTE) >= BYTE:
        return np.ascontiguousarray(values)
    peak = Peak.of(source, values)
    white = scale or (SIXTEEN_BITS if peak.is_16_bit else 1)
    if not peak.fits(white):
        raise peak.question(f"above the scale of {white:g}")
    return (np.ascontiguousarray(values, np.float32) / np.float32(white)).clip(0, 1)


def scale_of(peaks: Sequence[Peak], given: float | None, trained_on: float | None) -> float | None:
    """The one `given`, or the model's, or a plain one. None is 255 for bytes, and 1 for floats."""
    deep = [peak for peak in peaks if peak.dtype != np.uint8]
    if not peaks:  # 8-bit pictures, which are checked against a lower scale as they are decoded.
        return given or (trained_on if trained_on and trained_on < BYTE else None)
    top = max(deep or peaks, key=lambda peak: peak.value)
    if given is None and trained_on and trained_on != BYTE and (deep or trained_on < BYTE):
        if top.dtype.kind == "f" and 0 < top.value <= 1 and trained_on > 2:
            raise top.question(f"but the model was trained on a scale to {trained_on:g}")
        given = trained_on
    scale = given or _plain_scale(top)
    if scale is not None and not top.fits(scale):
        raise top.question(f"above the scale of {scale:g}")
    for peak in deep:
        if peak.is_array and 0 < peak.value <= 1 and top.value > 2:
            raise InputError(
                f"{peak.source} holds values up to {peak.value:g}, and {top.source} up to "
                f"{top.value:g}. Store both on one scale."
            )
    return scale


def _plain_scale(top: Peak) -> float | None:
    """A format's own, if the set is not all but black on it. Other types must fill theirs."""
    own = BYTE if top.dtype == np.uint8 else 1
    if top.value == 0 or (not top.is_16_bit and top.value > ALL_BUT_BLACK * own and top.fits(own)):
        return None
    if top.is_16_bit and SIXTEEN_BITS / 2 < top.value <= SIXTEEN_BITS:
        return SIXTEEN_BITS
    if top.is_array and top.value > BYTE / 2 and top.fits(BYTE):
        return BYTE
    raise top.question("which shows no usual scale")


def scale_before_cards(peaks: Sequence[Peak], by_position: bool) -> float | None:
    """What releases whose cards hold no scale took it to be."""
    deep = [peak for peak in peaks if peak.dtype != np.uint8]
    if (top := max(deep, key=lambda peak: peak.value, default=None)) is None:
        return None
    if not top.is_16_bit:
        return None if top.fits(1) else BYTE
    if top.is_array:
        return BYTE if top.fits(BYTE) else SIXTEEN_BITS
    return next(filter(top.fits, () if by_position else (BYTE, TWELVE_BITS)), SIXTEEN_BITS)
