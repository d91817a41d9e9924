"""Ways to halve a feature map, for the study of pooling and curvature."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.errors import InputError

Pooling = Literal["none", "max", "lp"]


def downsampling(pooling: Pooling, stride: int) -> tuple[nn.Module, int]:
    """The layer to put before a convolution of that stride, and the stride that it then needs."""
    if pooling not in ("none", "max", "lp"):
        raise InputError(f"pooling is 'none', 'max' or 'lp', not {pooling!r}.")
    if pooling == "none" or stride == 1:
        return nn.Identity(), stride
    return _Pool(pooling), 1


class _Pool(nn.Module):
    def __init__(self, pooling: Pooling) -> None:
        super().__init__()
        self.pooling = pooling
        # Pooling has no weights. This key stops a state dict loading into the wrong variant.
        self.register_buffer(f"uses_{pooling}", torch.ones(()))

    def forward(self, features: Tensor) -> Tensor:
        if self.pooling == "max":
            return functional.max_pool2d(features, 2, ceil_mode=True)
        # Not LPPool2d: its second derivative is NaN on a window of zeros.
        squares = functional.avg_pool2d(features.square(), 2, ceil_mode=True)
        return (4 * squares + 1e-6).sqrt()
