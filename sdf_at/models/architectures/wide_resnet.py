"""The wide residual network of Zagoruyko and Komodakis (2016)."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import Activation, activation_layer


class WideResNet(nn.Module):
    """WRN-`depth`-`width`. Weights are named as RobustBench and DDN name theirs.

    Args:
        depth: Number of layers, 6n + 4.
        width: Factor on the number of channels.
        dropout: Share of activations dropped inside each block.
        classes: Number of logits.
        channels: Number of input channels.
        stem_stride: Of the first layer. At 2, twice the width takes about the same arithmetic.
        activation: `relu`, `silu` (Swish) or `gelu`.
    """

    _pads_after = False

    def __init__(
        self,
        depth: int = 28,
        width: int = 10,
        dropout: float = 0.0,
        classes: int = 10,
        channels: int = 3,
        stem_stride: int = 1,
        activation: Activation = "relu",
    ) -> None:
        super().__init__()
        if depth < 10 or (depth - 4) % 6:
            raise InputError(f"A WideResNet's depth is 6n + 4 (10, 16, 22, 28...), not {depth}.")
        if width < 1:
            raise InputError(f"A WideResNet's width is 1 or more, not {width}.")
        if stem_stride < 1:
            raise InputError(f"A WideResNet's stem_stride is 1 or more, not {stem_stride}.")
        self.init_args: dict[str, Any] = dict(
            depth=depth,
            width=width,
            dropout=dropout,
            classes=classes,
            channels=channels,
            stem_stride=stem_stride,
            activation=activation,
        )
        blocks = (depth - 4) // 6
        # The kernel grows with the stride, so bare weights cannot load into the wrong network.
        self.conv1 = nn.Conv2d(channels, 16, stem_stride + 2, stem_stride, padding=1, bias=False)
        self.block1 = _Stage(blocks, 16, 16 * width, 1, dropout, activation)
        self.block2 = _Stage(blocks, 16 * width, 32 * width, 2, dropout, activation)
        self.block3 = _Stage(blocks, 32 * width, 64 * width, 2, dropout, activation)
        if self._pads_after:
            for name, inputs in (("block2", 16 * width), ("block3", 32 * width)):
                strided = _PaddedAfter(inputs, 2 * inputs, 3, 2, bias=False)
                self.set_submodule(f"{name}.layer.0.conv1", strided)
        self.bn1 = nn.BatchNorm2d(64 * width)
        self.activate = activation_layer(activation)
        self.fc = nn.Linear(64 * width, classes)
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
        nn.init.zeros_(self.fc.bias)

    def forward(self, images: Tensor) -> Tensor:
        features = self.block3(self.block2(self.block1(self.conv1(images))))
        features = self.activate(self.bn1(features))
        return self.fc(functional.adaptive_avg_pool2d(features, 1).flatten(1))


class DeepMindWideResNet(WideResNet):
    """The WideResNet of Gowal et al. (2020), which most of RobustBench's leaders use with SiLU.

    Its strided convolutions pad only below and to the right, as TensorFlow's do.
    """

    _pads_after = True


class _PaddedAfter(nn.Conv2d):
    def forward(self, features: Tensor) -> Tensor:
        return super().forward(functional.pad(features, (0, 1, 0, 1)))


class _Stage(nn.Module):
    def __init__(
        self,
        blocks: int,
        inputs: int,
        outputs: int,
        stride: int,
        dropout: float,
        activation: Activation,
    ) -> None:
        super().__init__()
        self.layer = nn.Sequential(
            _Block(inputs, outputs, stride, dropout, activation),
            *(_Block(outputs, outputs, 1, dropout, activation) for _ in range(blocks - 1)),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.layer(features)


class _Block(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, stride: int, dropout: float, activation: Activation
    ) -> None:
        super().__init__()
        self.activate = activation_layer(activation)
        self.bn1 = nn.BatchNorm2d(inputs)
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.dropout = nn.Dropout(dropout)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.convShortcut = (
            None if inputs == outputs else nn.Conv2d(inputs, outputs, 1, stride, bias=False)
        )

    def forward(self, features: Tensor) -> Tensor:
        activated = self.activate(self.bn1(features))
        shortcut = features if self.convShortcut is None else self.convShortcut(activated)
        return shortcut + self.conv2(self.dropout(self.activate(self.bn2(self.conv1(activated)))))
