"""Bring images to a model's channels and size, in one way for files, arrays and tensors."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.errors import InputError

MAX_RESIZED_PIXELS = 80_000_000
_LUMA = (0.299, 0.587, 0.114)  # Pillow's weights for red, green and blue.
_FLOAT_ERROR = 1e-4  # In grey levels: what dividing by 255 can leave.

Fit = Literal["crop", "squash", "crop_only"]
Size = tuple[int, int]  # height, width


@dataclass(frozen=True)
class Layout:
    """The shape that images are brought to. None leaves that part as it is.

    With the `fit` "crop", an image is resized in proportion, so that a centre crop keeps
    `crop_share` of its short side. "squash" keeps that share of both sides, whatever their
    proportion. "crop_only" never resizes, and pads a smaller image with black. An image that
    already has the size is left alone.

    Pictures are turned upright if `exif_rotation`. `white` ends the scale of a set's 16-bit
    pictures, and with `full_16_bits` all of them are read on the whole scale.
    """

    size: Size | None = None
    channels: int | None = None
    crop_share: float = 1.0
    interpolation: str = "bilinear"
    fit: str = "crop"
    exif_rotation: bool = True
    white: int | None = None
    full_16_bits: bool = False

    def __post_init__(self) -> None:
        if self.fit not in get_args(Fit):
            raise InputError(f"An image's fit is one of {get_args(Fit)}, not {self.fit!r}.")

    def applied_to(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """What becomes of a (C, H, W) shape. Only grey and colour turn into each other."""
        channels = self.channels if self.channels and shape[0] in (1, 3) else shape[0]
        return (channels, *(self.size or shape[1:]))


def input_channels(model: nn.Module) -> int | None:
    """1 or 3, if the model's first convolution takes that many."""
    stem = next((weight for weight in model.parameters() if weight.ndim == 4), None)
    return stem.shape[1] if stem is not None and stem.shape[1] in (1, 3) else None


def channel_notes(channels: int, layout: Layout) -> list[str]:
    """What to tell the user about images that came with this many channels."""
    changes = {
        (1, 3): "The images are grey and the model takes colour, so their channel is repeated.",
        (3, 1): "The images are in colour and the model takes one channel, so they are made grey.",
    }
    return [note for change, note in changes.items() if change == (channels, layout.channels)]


def fit_picture(picture: Image.Image, layout: Layout) -> Tensor:
    """An 8-bit picture as uint8 (C, H, W)."""
    is_grey = layout.channels == 1 or (layout.channels is None and picture.mode == "L")
    picture = picture.convert("L" if is_grey else "RGB")
    if layout.size is not None and (picture.height, picture.width) != layout.size:
        (height, width), (top, left) = _resize_and_crop((picture.height, picture.width), layout)
        picture = picture.resize((width, height), Image.Resampling[layout.interpolation.upper()])
        picture = picture.crop((left, top, left + layout.size[1], top + layout.size[0]))
    return torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1)


def fit_batch(images: Tensor, layout: Layout) -> Tensor:
    """(B, C, H, W) images in the layout. They are uint8, or floats in [0, 1], and stay so.

    An image of 8-bit values gets the very pixels that it would get as a PNG file.
    """
    if images.ndim != 4 or (shape := layout.applied_to(images.shape[1:])) == images.shape[1:]:
        return images
    if images.shape[1] == 1 and shape[1:] == images.shape[2:]:
        return images.repeat(1, shape[0], 1, 1)
    fitted = images.new_empty((len(images), *shape), device="cpu")
    for index, image in enumerate(images.cpu()):
        fitted[index] = _fit_image(image, layout)
    return fitted.to(images.device)


def as_floats(pixels: Tensor) -> Tensor:
    return pixels / 255 if pixels.dtype == torch.uint8 else pixels


def _fit_image(image: Tensor, layout: Layout) -> Tensor:
    is_bytes = image.dtype == torch.uint8
    levels = image.float() if is_bytes else image.float() * 255
    error = (levels - levels.round().clamp(0, 255)).abs().max()
    if len(image) in (1, 3) and error <= _FLOAT_ERROR:
        array = levels.round().byte().permute(1, 2, 0).squeeze(2).numpy()
        fitted = fit_picture(Image.fromarray(array), layout)
        return fitted if is_bytes else fitted.to(image.dtype) / 255
    fitted = _fit_floats(as_floats(image).float(), layout)
    return (fitted * 255).round() if is_bytes else fitted


def _fit_floats(image: Tensor, layout: Layout) -> Tensor:
    """The same steps for finer values than Pillow's 256."""
    if (len(image), layout.channels) == (3, 1):
        image = (image * torch.tensor(_LUMA).view(3, 1, 1)).sum(0, keepdim=True)
    if layout.size is not None and image.shape[1:] != layout.size:
        (height, width), (top, left) = _resize_and_crop((image.shape[1], image.shape[2]), layout)
        mode = "bicubic" if layout.interpolation == "bicubic" else "bilinear"
        image = functional.interpolate(image[None], (height, width), mode=mode, antialias=True)[0]
        bottom, right = height - top - layout.size[0], width - left - layout.size[1]
        image = functional.pad(image, (-left, -right, -top, -bottom))  # Negative padding crops.
    return image.clamp(0, 1).expand(layout.applied_to(image.shape))


def _resize_and_crop(size: Size, layout: Layout) -> tuple[Size, Size]:
    """The size to resize to, and the top left corner of the centre crop."""
    height, width = layout.size or size
    least = int(height / layout.crop_share + 1e-6), int(width / layout.crop_share + 1e-6)
    in_proportion = (
        max(least[0], least[1] * size[0] // size[1]),
        max(least[1], least[0] * size[1] // size[0]),
    )
    resized = {"crop": in_proportion, "squash": least, "crop_only": size}[layout.fit]
    if resized[0] * resized[1] > MAX_RESIZED_PIXELS:
        raise InputError(
            f"An image of {size[0]} x {size[1]} pixels would be resized to {resized[0]} x "
            f"{resized[1]}, over the limit of {MAX_RESIZED_PIXELS:,} pixels."
        )
    return resized, (_margin(resized[0], height), _margin(resized[1], width))


def _margin(side: int, kept: int) -> int:
    """Rounded as torchvision's centre crop does it. A negative margin is padding."""
    return round((side - kept) / 2) if side >= kept else -((kept - side) // 2)
