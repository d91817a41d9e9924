"""What a Hugging Face image processor does, read from its answers to a few plain pictures.

Each family has a processor of its own, whose settings mean other things in the next family.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from torch import Tensor

from sdf_at._core.errors import InputError

_HEIGHT, _WIDTH = 256, 512  # A ramp of 8-bit values then has a level for each row.
_SAME_FRACTION = 0.05
_DIGITS = 5


def preprocessing_of(processor: Any, channels: int) -> dict[str, Any]:
    """A card's fields for the normalisation and the resizing, and whether it gives BGR."""

    def process(levels: ArrayLike) -> Tensor:
        array = np.broadcast_to(np.asarray(levels, np.uint8), (_HEIGHT, _WIDTH, 3))
        picture = Image.fromarray(array.copy()).convert("L" if channels == 1 else "RGB")
        return processor(images=picture, return_tensors="pt")["pixel_values"][0].double()

    black, white = process(0), process(255)
    if black.ndim != 3:
        raise InputError(f"its processor gives inputs of shape {tuple(black.shape)}, not images.")
    span = (white - black).where(white != black, math.nan)  # Padding is left out from here on.
    std = 1 / span.nanmean((1, 2))
    mean = (-black / span).nanmean((1, 2)) + 0.0

    def pixels_of(levels: ArrayLike) -> Tensor:
        return (process(levels) - black) / span

    is_bgr = channels == 3 and int(pixels_of((255, 0, 0)).nanmean((1, 2)).argmax()) == 2
    statistics = {
        name: [float(f"{value:.{_DIGITS}g}") for value in values.tolist()[:: -1 if is_bgr else 1]]
        for name, values in (("mean", mean), ("std", std))
    }
    return {**statistics, "bgr": is_bgr, **_resizing(processor, pixels_of)}


def _resizing(processor: Any, pixels_of: Callable[[ArrayLike], Tensor]) -> dict[str, Any]:
    down = pixels_of(np.arange(_HEIGHT).reshape(-1, 1, 1)).nanmean((0, 2))
    across = pixels_of(np.arange(_WIDTH).reshape(-1, 1) * _HEIGHT // _WIDTH).nanmean((0, 1))
    side = len(down)
    if (side, len(across)) == (_HEIGHT, _WIDTH):
        return {}
    if len(across) not in (side, side * _WIDTH // _HEIGHT):
        raise InputError(
            f"its processor makes images of {side} x {len(across)} pixels, and only squares can be "
            "read. Give a factory that returns the model, with --mean and --std."
        )
    if not getattr(processor, "do_resize", True):
        return {"image_size": side, "fit": "crop_only"}
    kept, kept_across = _fraction_kept(down), _fraction_kept(across)
    is_squashed = len(across) == side and abs(kept - kept_across) < _SAME_FRACTION
    return {
        "image_size": side,
        "crop_share": side / round(side / kept),
        "fit": "squash" if is_squashed else "crop",
        "interpolation": Image.Resampling(int(processor.resample)).name.lower(),
    }


def _fraction_kept(ramp: Tensor) -> float:
    """From its slope, which is 256 / 255 over the whole of a side."""
    levels = ramp[ramp.isfinite()].numpy()
    slope = np.polyfit(np.arange(len(levels)), levels, 1)[0]
    return float(slope) * len(ramp) * 255 / 256
