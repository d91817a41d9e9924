"""torchvision's RandAugment for a whole batch on the device, with no host sync.

torchvision's own gives all images of a batch the same operation. Here each image gets the pixels
that torchvision's would give it alone, from the same seed, which stored runs resume on.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at.data.augmentation import clipped
from sdf_at.data.transfer import to_device

MAX_MAGNITUDE = 30
_OPERATIONS_AN_IMAGE, _OPERATIONS, _SIGNED = 2, 14, range(1, 10)
_Operation = Callable[[Tensor], Tensor]


def rand_augment(images: Tensor, seeds: Tensor, magnitude: int) -> Tensor:
    """`images` are (B, C, H, W), of uint8 or of floats in [0, 1]."""
    generator = torch.Generator()
    draws = torch.tensor([_draw(generator.manual_seed(seed)) for seed in seeds.tolist()])
    height, width = images.shape[2:]
    operations = [
        operation
        for sign in (1, -1)
        for operation in _operations(magnitude, sign, height, width, images.device)
    ]
    for chosen in draws.T:
        order, counts = chosen.argsort(stable=True), chosen.bincount(minlength=len(operations))
        there, back = to_device(torch.stack([order, order.argsort()]), images.device)
        groups = zip(operations, images.index_select(0, there).split(counts.tolist()), strict=True)
        changed = [operation(group) for operation, group in groups if len(group)]
        images = torch.cat(changed).index_select(0, back)
    return clipped(images)


def _draw(generator: torch.Generator) -> list[int]:
    """Each operation's number. Those with a negative sign follow all the others."""
    numbers = []
    for _ in range(_OPERATIONS_AN_IMAGE):
        number = int(torch.randint(_OPERATIONS, (), generator=generator))
        is_negative = number in _SIGNED and float(torch.rand((), generator=generator)) <= 0.5
        numbers.append(number + _OPERATIONS * is_negative)
    return numbers


@cache
def _operations(
    magnitude: int, sign: int, height: int, width: int, device: torch.device
) -> list[_Operation]:
    """In torchvision's order."""
    from torchvision.transforms.v2 import functional as vision

    def level(last: float, first: float = 0.0) -> float:
        return float(torch.linspace(first, last, MAX_MAGNITUDE + 1)[magnitude])

    def solarize(images: Tensor) -> Tensor:
        return vision.solarize(images, level(0.0, 1.0) * (1 if images.is_floating_point() else 255))

    # A move is made once, on an image of the pixels' numbers. 0 stands for outside the image.
    numbers = torch.arange(1.0, height * width + 1).view(1, height, width)
    affine = partial(vision.affine, numbers, angle=0.0, translate=[0, 0], scale=1.0, shear=[0, 0])
    shear, factor = math.degrees(math.atan(sign * level(0.3))), 1 + sign * level(0.9)
    with torch.autocast("cpu", enabled=False):
        moves = [
            affine(shear=[shear, 0.0], center=[0, 0]),
            affine(shear=[0.0, shear], center=[0, 0]),
            affine(translate=[sign * int(level(150 / 331 * width)), 0]),
            affine(translate=[0, sign * int(level(150 / 331 * height))]),
            vision.rotate(numbers, sign * level(30.0)),
        ]
    return [
        lambda images: images,
        *(partial(_moved, to_device(move.flatten().long(), device)) for move in moves),
        partial(vision.adjust_brightness, brightness_factor=factor),
        partial(vision.adjust_saturation, saturation_factor=factor),
        partial(vision.adjust_contrast, contrast_factor=factor),
        partial(_sharpened, factor),
        partial(vision.posterize, bits=round(8 - 4 * magnitude / MAX_MAGNITUDE)),
        solarize,
        _stretched,
        vision.equalize,
    ]


def _moved(sources: Tensor, images: Tensor) -> Tensor:
    rows = functional.pad(images.flatten(2), (1, 0))
    return rows.gather(2, sources.expand(*images.shape[:2], -1)).view(images.shape)


def _sharpened(factor: float, images: Tensor) -> Tensor:
    """torchvision's copies its kernel to the device, and waits for that."""
    if min(images.shape[2:]) <= 2:
        return images
    sharp, is_float = images.to(torch.float32, copy=True), images.is_floating_point()
    inner = sharp[..., 1:-1, 1:-1]
    blurred = (9 * functional.avg_pool2d(sharp, 3, 1) + 4 * inner) / 13
    inner.add_((blurred if is_float else blurred.round()) - inner, alpha=1 - factor)
    return sharp.clamp(0, 1 if is_float else 255).to(images.dtype)


def _stretched(images: Tensor) -> Tensor:
    """Autocontrast. torchvision's indexes by a mask."""
    values, bound = images.float(), 1 if images.is_floating_point() else 255
    low, high = values.amin((2, 3), keepdim=True), values.amax((2, 3), keepdim=True)
    stretched = ((values - low) / ((high - low) * (1 / bound))).clamp(0, bound)
    return stretched.where(high > low, values).to(images.dtype)
