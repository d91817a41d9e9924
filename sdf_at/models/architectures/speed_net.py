"""A network that learns the most in the least time, for small images."""

import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import Activation, activation_layer
from sdf_at.models.architectures.convolutions import (
    Convolution,
    Stem,
    conv_then_norm,
    is_mixed_on_cpu,
)
from sdf_at.models.flip_averaging import FlipAveraging

_HEAD_SIDE = 2
# An adversary sees the running statistics, which have to keep up with a fast optimiser.
_STATISTICS_MOMENTUM = 0.3


class SpeedNet(FlipAveraging):
    """Each stage halves the image, so most weights work on few pixels. The head sees 2 × 2 places.

    Args:
        widths: Each stage's channels.
        blocks: How many residual convolutions follow each stage's strided one.
        classes: Number of logits.
        channels: Number of input channels.
        activation: `relu`, `silu` (Swish) or `gelu`.
        mirror: In eval mode, average the logits of an image and its mirror image, at twice the
            cost. Training and its adversary see one view.
    """

    def __init__(
        self,
        widths: Sequence[int] = (32, 64, 128, 256),
        blocks: Sequence[int] = (0, 1, 1, 0),
        classes: int = 10,
        channels: int = 3,
        activation: Activation = "silu",
        mirror: bool = False,
    ) -> None:
        super().__init__()
        if not widths or len(widths) != len(blocks):
            raise InputError(
                "A SpeedNet has one of widths and one of blocks for each stage, not "
                f"{len(widths)} and {len(blocks)}."
            )
        check_counts(widths=min(widths))
        check_counts(0, blocks=min(blocks))
        self.init_args: dict[str, Any] = dict(
            widths=list(widths),
            blocks=list(blocks),
            classes=classes,
            channels=channels,
            activation=activation,
            mirror=mirror,
        )
        self.mirror = mirror
        self.layers, inputs = nn.Sequential(), 0
        for width, count in zip(widths, blocks, strict=True):
            first = _halving(inputs, width) if inputs else Stem(channels, width)
            self.layers.append(_Unit(first, activation))
            self.layers.extend(_Residual(_keeping(width), activation) for _ in range(count))
            inputs = width
        self.fc = nn.Linear(inputs * _HEAD_SIDE**2, classes)
        nn.init.zeros_(self.fc.bias)

    def forward(self, images: Tensor) -> Tensor:
        return self.over_views(self._logits, images)

    def _logits(self, images: Tensor) -> Tensor:
        places = self.layers(images)
        if places.shape[2:] != (_HEAD_SIDE, _HEAD_SIDE):
            places = functional.adaptive_avg_pool2d(places, _HEAD_SIDE)
        if places.requires_grad and is_mixed_on_cpu(places):
            # Or the gradient comes back channels-first, which slows the layers that get it.
            places = places.permute(0, 2, 3, 1).flatten(1).view(len(places), -1, places.shape[1]).mT
        return self.fc(places.flatten(1))


def deepen(network: nn.Module, blocks: Sequence[int]) -> None:
    """Give a SpeedNet's stages so many blocks. The new ones add nothing until they are trained."""
    if not isinstance(network, SpeedNet):
        raise InputError(f"only a SpeedNet can be deepened, not a {type(network).__name__}.")
    widths, before = network.init_args["widths"], network.init_args["blocks"]
    if len(blocks) != len(before) or any(map(operator.lt, blocks, before)):
        raise InputError(f"the model has the blocks {before}, and each stage keeps at least those.")
    end = 0
    for width, old, new in zip(widths, before, blocks, strict=True):
        end += 1 + old
        for _ in range(new - old):
            block = _Residual(_keeping(width), network.init_args["activation"])
            nn.init.zeros_(block.norm.weight)
            network.layers.insert(end, block.train(network.training))
            end += 1
    network.init_args["blocks"] = list(blocks)


class _Unit(nn.Module):
    def __init__(self, conv: nn.Conv2d, activation: Activation) -> None:
        super().__init__()
        self.conv = conv
        self.norm = nn.BatchNorm2d(conv.out_channels, momentum=_STATISTICS_MOMENTUM)
        self.activate = activation_layer(activation)

    def forward(self, features: Tensor) -> Tensor:
        return self.activate(conv_then_norm(self.conv, self.norm, features))


class _Residual(_Unit):
    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


def _halving(inputs: int, outputs: int) -> nn.Conv2d:
    return _passing_on(Convolution(inputs, outputs, 3, 2, padding=1, bias=False))


def _keeping(width: int) -> nn.Conv2d:
    return _passing_on(Convolution(width, width, 3, padding=1, bias=False))


def _passing_on(conv: nn.Conv2d) -> nn.Conv2d:
    """Filters that start as the identity let the first layers learn from the first step."""
    nn.init.dirac_(conv.weight.data[: conv.in_channels])
    return conv
