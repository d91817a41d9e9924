"""Augmentations. Each depends only on the draws or the seed that it is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import as_floats
from sdf_at.data.transfer import to_device


def draw_augmentations(count: int, padding: int, flip: bool, generator: torch.Generator) -> Tensor:
    """For each image: the top and left of its crop, and whether it is mirrored. Shape (N, 3)."""
    corners = torch.randint(2 * padding + 1, (count, 2), generator=generator)
    return torch.cat([corners, torch.randint(1 + flip, (count, 1), generator=generator)], 1)


def crop_and_flip(images: Tensor, draws: Tensor, padding: int) -> Tensor:
    """Pad (B, C, H, W) images with zeros, then crop and mirror each as its draw says."""
    count, channels, height, width = images.shape
    top, left, mirrored = to_device(draws, images.device).unsqueeze(2).unbind(1)
    rows = top + torch.arange(height, device=images.device)
    across = torch.arange(width, device=images.device)
    columns = left + torch.where(mirrored.bool(), across.flip(0), across)
    padded = functional.pad(images, (padding,) * 4)
    sources = (rows.unsqueeze(2) * padded.shape[3] + columns.unsqueeze(1)).view(count, 1, -1)
    return padded.flatten(2).gather(2, sources.expand(-1, channels, -1)).view(images.shape)


@dataclass(frozen=True)
class ResizedCrop:
    """torchvision's random resized crop, which takes one image at a time, on the host.

    `least_area` is the fraction of an image that a crop keeps at least.
    """

    least_area: float

    def read(self, images: ImageSet, indices: Tensor, seeds: Tensor) -> tuple[Tensor, Tensor]:
        """Like `images.stored`, with each image cropped by its own seed."""
        from torchvision.transforms import v2

        is_bicubic = images.layout.interpolation == "bicubic"
        mode = v2.InterpolationMode.BICUBIC if is_bicubic else v2.InterpolationMode.BILINEAR
        crop = v2.RandomResizedCrop(images.shape[1:], (self.least_area, 1.0), interpolation=mode)
        cropped = {}
        for place, image in images.at_full_size(indices):
            with _seeded(int(seeds[place])):
                cropped[place] = clipped(crop(image))
        pixels = [cropped[place] for place in range(len(indices))]
        if len({image.dtype for image in pixels}) > 1:
            pixels = [as_floats(image) for image in pixels]
        return torch.stack(pixels), images.labels[images.rows[indices]].long()


@dataclass(frozen=True)
class CutMix:
    """torchvision's CutMix: each image gets the same box from the image before it."""

    alpha: float
    classes: int

    def mix(self, images: Tensor, labels: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """All images but the first, which only gives its box, and their soft labels."""
        from torchvision.transforms import v2

        one_hot = labels[:, None] == torch.arange(self.classes, device=labels.device)
        with _seeded(seed):
            mixed, soft_labels = v2.CutMix(alpha=self.alpha)(images, one_hot.float())
        return mixed[1:], soft_labels[1:]


def clipped(image: Tensor) -> Tensor:
    """Interpolation can overshoot, and attacks need pixels in [0, 1]."""
    return image.clamp(0, 1) if image.is_floating_point() else image


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """torchvision draws from the host's global generator, which dropout on a CPU uses too."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(state)
