"""Random crops and flips, a batch at a time, on the batch's device."""

import torch
from torch import Tensor
from torch.nn import functional


def draw_augmentations(count: int, padding: int, flip: bool, generator: torch.Generator) -> Tensor:
    """For each image: the top and left of its crop, and whether it is mirrored. Shape (N, 3)."""
    corners = torch.randint(2 * padding + 1, (count, 2), generator=generator)
    return torch.cat([corners, torch.randint(1 + flip, (count, 1), generator=generator)], 1)


def crop_and_flip(images: Tensor, draws: Tensor, padding: int) -> Tensor:
    """Pad (B, C, H, W) images with zeros, then crop and mirror each as its draw says."""
    count, channels, height, width = images.shape
    top, left, mirrored = draws.to(images.device, non_blocking=True).unsqueeze(2).unbind(1)
    rows = top + torch.arange(height, device=images.device)
    across = torch.arange(width, device=images.device)
    columns = left + torch.where(mirrored.bool(), across.flip(0), across)
    padded = functional.pad(images, (padding,) * 4)
    cropped = padded.gather(2, rows[:, None, :, None].expand(-1, channels, -1, padded.shape[3]))
    return cropped.gather(3, columns[:, None, None, :].expand(count, channels, height, -1))
