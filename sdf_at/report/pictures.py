"""Tensors as small pictures."""

from PIL import Image
from torch import Tensor

_MAX_SIDE = 256


def picture(image: Tensor) -> Image.Image:
    """A (C, H, W) image in [0, 1]. Unless it has three channels, the first is shown in grey."""
    pixels = (image.detach().cpu().clamp(0, 1) * 255).round().byte()
    shown = Image.fromarray((pixels.permute(1, 2, 0) if len(pixels) == 3 else pixels[0]).numpy())
    shown.thumbnail((_MAX_SIDE, _MAX_SIDE))
    return shown


def triple(image: Tensor, example: Tensor) -> list[Image.Image]:
    """The image, its perturbation stretched around grey to be seen, and the example."""
    perturbation = example - image
    stretched = 0.5 + perturbation / (2 * perturbation.abs().max().clamp_min(1e-12))
    return [picture(part) for part in (image, stretched, example)]
