"""Convolutions with the values of torch's, in forms that a CPU computes faster."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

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
        is_halving = (self.kernel_size, self.stride, self.padding) == ((3, 3), (2, 2), (1, 1))
        if not (is_halving and is_small and is_mixed_on_cpu(features)):
            return functional.conv2d(features, weight, bias, self.stride, self.padding)
        count, _, height, width = features.shape
        patches = _Patches.apply(features.permute(0, 2, 3, 1).flatten(1, 2), _plan(height, width))
        patches = patches.view(count, (height + 1) // 2, (width + 1) // 2, weight[0].numel())
        filters = weight.permute(0, 2, 3, 1).flatten(1)
        return functional.linear(patches, filters, bias).permute(0, 3, 1, 2)


class Stem(Convolution):
    """A 4 × 4 convolution of stride 2, which reads each two pixels of a row as one.

    That gives the same values, but an input's gradient is slow to compute for so few channels.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__(channels, width, 4, 2, bias=False)

    def apply_weights(self, features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        is_attacked = features.requires_grad and not weight.requires_grad
        if is_attacked and is_mixed_on_cpu(features) and (bias is None or not bias.requires_grad):
            return _AttackedStem.apply(features, weight, bias)
        return _stem(features, weight, bias)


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


def _stem(images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    count, channels, height, width = images.shape
    pixels = images[..., : width // 2 * 2] if width % 2 else images
    rows = pixels.contiguous(memory_format=torch.channels_last).permute(0, 2, 3, 1)
    pairs = rows.reshape(count, height, width // 2, 2 * channels).permute(0, 3, 1, 2)
    filters = weight.unflatten(3, (2, 2)).permute(0, 4, 1, 2, 3).flatten(1, 2)
    return functional.conv2d(pairs, filters, bias, stride=(2, 1))


class _AttackedStem(torch.autograd.Function):
    """The images' gradient is a convolution too, which gives a block of 2 × 2 pixels at a time."""

    generate_vmap_rule = True
    forward = staticmethod(_stem)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.shape, ctx.dtype = inputs[0].shape, inputs[0].dtype
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        filters = functional.pixel_unshuffle(ctx.saved_tensors[0], 2).flip(2, 3).transpose(0, 1)
        blocks = functional.conv2d(gradient, filters.to(gradient.dtype), padding=1)
        pixels, (height, width) = gradient.new_zeros(ctx.shape, dtype=ctx.dtype), blocks.shape[2:]
        for place, (down, across) in enumerate(product((0, 1), repeat=2)):
            pixels[..., down : 2 * height : 2, across : 2 * width : 2] = blocks[:, place::4]
        return pixels, None, None


class _Patches(torch.autograd.Function):
    """(B, pixels, C) to (B, entries, C). Padding the features first, and autograd's gradient of a
    selection, would each take as long again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(features: Tensor, plan: "_Plan") -> Tensor:
        return features.index_select(1, plan.sources).index_fill_(1, plan.outside, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.plan = inputs[1]

    @staticmethod
    def backward(ctx: Any, patches: Any) -> Any:
        plan, others = ctx.plan, patches.index_select(1, ctx.plan.others)
        features = patches.index_select(1, plan.firsts)
        return features.index_add_(1, plan.sources[plan.others], others), None


@dataclass(frozen=True)
class _Plan:
    """Each entry's pixel, the entries in the padding, each pixel's first entry, and the others."""

    sources: Tensor
    outside: Tensor
    firsts: Tensor
    others: Tensor


@cache
def _plan(height: int, width: int) -> _Plan:
    """For 3 × 3 windows of stride 2, with a padding of 1."""
    windows = product(range(0, height, 2), range(0, width, 2), (-1, 0, 1), (-1, 0, 1))
    places = [(y + down, x + across) for y, x, down, across in windows]
    sources = [y * width + x if 0 <= y < height and 0 <= x < width else -1 for y, x in places]
    firsts = [sources.index(pixel) for pixel in range(height * width)]
    outside = [entry for entry, pixel in enumerate(sources) if pixel < 0]
    others = sorted(set(range(len(sources))).difference(firsts, outside))
    lists = [max(pixel, 0) for pixel in sources], outside, firsts, others
    with torch.inference_mode(False):
        return _Plan(*(torch.tensor(one, dtype=torch.long) for one in lists))
