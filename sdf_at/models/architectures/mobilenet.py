"""MobileNet (Howard et al., 2017) for small images."""

from torch import nn

from sdf_at.models.architectures.activations import Activation, activation_layer
from sdf_at.models.architectures.pooling import Pooling, downsampling

_WIDTHS = (64, 128, 128, 256, 256, *[512] * 6, 1024, 1024)


class MobileNet(nn.Sequential):
    """MobileNet v1 with a stem of stride 1.

    Args:
        pooling: Halve feature maps by strides (`none`), or by `max` or `lp` (p = 2) pooling.
        classes: Number of logits.
        channels: Number of input channels.
        activation: `relu`, `silu` (Swish) or `gelu`.
    """

    def __init__(
        self,
        pooling: Pooling = "none",
        classes: int = 10,
        channels: int = 3,
        activation: Activation = "relu",
    ) -> None:
        super().__init__(_unit(activation, channels, 32, 3))
        self.init_args = dict(
            pooling=pooling, classes=classes, channels=channels, activation=activation
        )
        for inputs, outputs in zip((32, *_WIDTHS), _WIDTHS, strict=False):
            pool, stride = downsampling(pooling, 2 if outputs > inputs > 32 else 1)
            depthwise = _unit(activation, inputs, inputs, 3, stride, inputs)
            self.extend([pool, depthwise, _unit(activation, inputs, outputs, 1)])
        self.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(_WIDTHS[-1], classes)])


def _unit(
    activation: Activation, inputs: int, outputs: int, kernel: int, stride: int = 1, groups: int = 1
) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), activation_layer(activation))
