"""MobileNet (Howard et al., 2017) for small images."""

from torch import nn

from sdf_at.models.architectures.pooling import Pooling, downsampling

_WIDTHS = (64, 128, 128, 256, 256, *[512] * 6, 1024, 1024)


class MobileNet(nn.Sequential):
    """MobileNet v1 with a stem of stride 1.

    Args:
        pooling: Halve feature maps by strides (`none`), or by `max` or `lp` (p = 2) pooling.
        classes: Number of logits.
        channels: Number of input channels.
    """

    def __init__(self, pooling: Pooling = "none", classes: int = 10, channels: int = 3) -> None:
        super().__init__(_unit(channels, 32, 3))
        self.init_args = dict(pooling=pooling, classes=classes, channels=channels)
        for inputs, outputs in zip((32, *_WIDTHS), _WIDTHS, strict=False):
            pool, stride = downsampling(pooling, 2 if outputs > inputs > 32 else 1)
            self.extend([pool, _unit(inputs, inputs, 3, stride, inputs), _unit(inputs, outputs, 1)])
        self.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(_WIDTHS[-1], classes)])


def _unit(inputs: int, outputs: int, kernel: int, stride: int = 1, groups: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))
