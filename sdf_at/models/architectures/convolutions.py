"""Convolutions with the values of torch's, in forms that a CPU computes faster."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_FEW_PIXELS = 64


def is_mixed_on_cpu(features: Tensor) -> bool:
    """Forms that round differently are used only then, so float32 results never depend on them."""
    return features.is_cpu and torch.is_autocast_enabled("cpu")


class Convolution(nn.Conv2d):
    """With zero padding and no groups. It can be applied with other weights than its own."""

    def forward(self, features: Tensor) -> Tensor:
        return self.apply_weights(features, self.weight, self.bias)

    def apply_weights(self, features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """On a few pixels, a strided convolution is up to three times slower than a matrix product
        of its patches."""
        is_small = features.shape[2] * features.shape[3] <= _FEW_PIXELS
        if not (self.stride[0] > 1 and is_small and is_mixed_on_cpu(features)):
            return functional.conv2d(features, weight, bias, self.stride, self.padding)
        side, stride, padding = self.kernel_size[0], self.stride[0], int(self.padding[0])
        padded = functional.pad(features.permute(0, 2, 3, 1), (0, 0, *[padding] * 4))
        pixels = torch.arange(padded.shape[1] * padded.shape[2]).view(padded.shape[1:3])
        windows = pixels.unfold(0, side, stride).unfold(1, side, stride)
        patches = padded.flatten(1, 2).index_select(1, windows.flatten())
        filters = weight.permute(0, 2, 3, 1).flatten(1)
        patches = patches.view(len(features), *windows.shape[:2], filters.shape[1])
        return functional.linear(patches, filters, bias).permute(0, 3, 1, 2)


class Stem(Convolution):
    """A 4 × 4 convolution of stride 2, which reads each two pixels of a row as one.

    That gives the same values, but an input's gradient is slow to compute for so few channels.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__(channels, width, 4, 2, bias=False)

    def apply_weights(self, features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        count, channels, height, width = features.shape
        pixels = features[..., : width // 2 * 2] if width % 2 else features
        rows = pixels.contiguous(memory_format=torch.channels_last).permute(0, 2, 3, 1)
        pairs = rows.reshape(count, height, width // 2, 2 * channels).permute(0, 3, 1, 2)
        filters = weight.unflatten(3, (2, 2)).permute(0, 4, 1, 2, 3).flatten(1, 2)
        return functional.conv2d(pairs, filters, bias, stride=(2, 1))


def conv_then_norm(conv: nn.Module, norm: nn.BatchNorm2d, features: Tensor) -> Tensor:
    """For an adversary's passes, the batch norm is folded into the filters."""
    mean, variance = norm.running_mean, norm.running_var
    is_plain = type(conv) in (Convolution, Stem) and type(norm) is nn.BatchNorm2d
    if norm.training or not (is_plain and is_mixed_on_cpu(features)) or mean is None:
        return norm(conv(features))
    assert isinstance(conv, Convolution) and variance is not None
    scale = norm.weight * (variance + norm.eps).rsqrt()
    return conv.apply_weights(
        features, conv.weight * scale.view(-1, 1, 1, 1), norm.bias - mean * scale
    )
