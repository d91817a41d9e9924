"""Bring images to a model's channels and size, in one way for files, arrays and tensors."""

from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.errors import InputError, NotStatedError

MAX_PIXELS = 80_000_000
GREY, COLOUR, WITH_ALPHA = CONVERTIBLE = 1, 3, 4
_LUMA = (0.299, 0.587, 0.114)  # Pillow's weights for red, green and blue.
_FLOAT_ERROR = 1e-4  # In grey levels: what dividing by 255 can leave.

Size = tuple[int, int]  # height, width


@dataclass(frozen=True)
class Layout:
    """The preprocessing of a set's images. None leaves that part as it is.

    With the `fit` "crop", an image is resized in proportion, so that a centre crop keeps
    `crop_share` of its short side. "squash" keeps that share of both sides, whatever their
    proportion. "crop_only" never resizes, and pads a smaller image with black. An image that
    already has the size is left alone.

    Attributes:
        exif_rotation: Turn pictures upright.
        scale: The stored value that becomes 1; see scale.py.
        drops_colour: Make colour grey for one channel. Otherwise such a picture is refused.
        drops_alpha: Likewise leave out a fourth channel that is not constant.
    """

    size: Size | None = None
    channels: int | None = None
    crop_share: float = 1.0
    interpolation: str = "bilinear"
    fit: str = "crop"
    exif_rotation: bool = True
    scale: float | None = None
    drops_colour: bool = True
    drops_alpha: bool = False

    def applied_to(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """What becomes of a (C, H, W) shape."""
        channels = self.channels if self.channels and shape[0] in CONVERTIBLE else shape[0]
        return (channels, *(self.size or shape[1:]))


def input_channels(model: nn.Module) -> int | None:
    """1, 3 or 4, if the model's first convolution takes that many."""
    stem = next((weight for weight in model.parameters() if weight.ndim == 4), None)
    return stem.shape[1] if stem is not None and stem.shape[1] in CONVERTIBLE else None


def channel_notes(channels: int, layout: Layout) -> list[str]:
    """What to tell the user about images that came with this many channels."""
    changes = {
        (1, 3): "The images are grey and the model takes colour, so their channel is repeated.",
        (3, 1): "The images are in colour and the model takes one channel, so they are made grey.",
    }
    return [note for change, note in changes.items() if change == (channels, layout.channels)]


def as_floats(pixels: Tensor) -> Tensor:
    return pixels / 255 if pixels.dtype == torch.uint8 else pixels


def fit_batch(images: Tensor, layout: Layout, source: str = "The data") -> Tensor:
    """(B, C, H, W) images in the layout. They are uint8, or floats in [0, 1], and stay so."""
    if images.ndim != 4 or (shape := layout.applied_to(images.shape[1:])) == images.shape[1:]:
        return images
    if shape[0] < images.shape[1]:
        _check_nothing_is_lost(images, layout, source)
        images = images[:, :COLOUR]
    if images.shape[1] > shape[0] or images.shape[2:] != shape[1:]:
        fitted = [_fit_image(image, layout) for image in images.cpu()]
        images = torch.stack(fitted).to(images) if fitted else images.new_empty((0, *shape))
    if images.shape[1] == GREY:
        images = images.repeat(1, min(shape[0], COLOUR), 1, 1)
    if images.shape[1] < shape[0]:  # Opaque.
        white = 1 if images.is_floating_point() else 255
        images = functional.pad(images, (0, 0, 0, 0, 0, 1), value=white)
    return images


def _check_nothing_is_lost(images: Tensor, layout: Layout, source: str) -> None:
    alpha = images[:, COLOUR:]
    if not layout.drops_alpha and (alpha != alpha[..., :1, :1]).any():
        raise NotStatedError(
            f"{source} has transparency, or a fourth channel that is not constant.",
            {
                "leave it out, and take the colours under it": {"data.channels": layout.channels},
                "keep it, for a model of four channels": {"data.channels": WITH_ALPHA},
            },
        )
    keeps_colour = layout.channels == GREY and not layout.drops_colour
    if keeps_colour and (images[:, 1:COLOUR] != images[:, :1]).any():
        raise NotStatedError(
            f"{source} is in colour, but the model or the other pictures have one channel.",
            {
                "make it grey": {"data.channels": GREY},
                "keep it, for a model of three channels": {"data.channels": COLOUR},
            },
        )


def _fit_image(image: Tensor, layout: Layout) -> Tensor:
    """Made grey and resized. 8-bit values go through Pillow, as in the zoos' own loaders."""
    if image.is_floating_point():
        levels = (image.float() * 255).round().clamp(0, 255)
        is_8_bit = (image.float() * 255 - levels).abs().max() <= _FLOAT_ERROR
        if is_8_bit and len(image) in (GREY, COLOUR):
            return _fit_image(levels.byte(), layout).to(image.dtype) / 255
        return _fit_floats(image.float(), layout)
    if len(image) not in (GREY, COLOUR):
        return (_fit_floats(image / 255, layout) * 255).round().byte()
    picture = Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy())
    if layout.channels == GREY:
        picture = picture.convert("L")
    if layout.size not in (None, image.shape[1:]):
        (height, width), (left, top, right, bottom) = _resize_and_crop(image, layout)
        picture = picture.resize((width, height), Image.Resampling[layout.interpolation.upper()])
        picture = picture.crop((left, top, right, bottom))
    return torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1)


def _fit_floats(image: Tensor, layout: Layout) -> Tensor:
    """The same steps for finer values than Pillow's 256, or other channels."""
    if (len(image), layout.channels) == (COLOUR, GREY):
        image = (image * torch.tensor(_LUMA).view(3, 1, 1)).sum(0, keepdim=True)
    if layout.size not in (None, image.shape[1:]):
        (height, width), (left, top, right, bottom) = _resize_and_crop(image, layout)
        mode = "bicubic" if layout.interpolation == "bicubic" else "bilinear"
        image = functional.interpolate(image[None], (height, width), mode=mode, antialias=True)[0]
        image = functional.pad(image, (-left, right - width, -top, bottom - height))  # It crops.
    return image.clamp(0, 1)


def _resize_and_crop(image: Tensor, layout: Layout) -> tuple[Size, tuple[int, int, int, int]]:
    """The size to resize to, and the centre crop's left, top, right and bottom."""
    size = image.shape[1], image.shape[2]
    height, width = layout.size or size
    least = int(height / layout.crop_share + 1e-6), int(width / layout.crop_share + 1e-6)
    in_proportion = (
        max(least[0], least[1] * size[0] // size[1]),
        max(least[1], least[0] * size[1] // size[0]),
    )
    resized = {"crop": in_proportion, "squash": least, "crop_only": size}[layout.fit]
    if resized[0] * resized[1] > MAX_PIXELS:
        raise InputError(
            f"An image of {size[0]} x {size[1]} pixels would be resized to {resized[0]} x "
            f"{resized[1]}, over the limit of {MAX_PIXELS:,} pixels."
        )
    top, left = _margin(resized[0], height), _margin(resized[1], width)
    return resized, (left, top, left + width, top + height)


def _margin(side: int, kept: int) -> int:
    """Rounded as torchvision's centre crop does it. A negative margin is padding."""
    return round((side - kept) / 2) if side >= kept else -((kept - side) // 2)
