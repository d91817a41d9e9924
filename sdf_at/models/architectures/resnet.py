"""ResNet-18 for small images (He et al., 2016), with the usual CIFAR weight names."""

from torch import Tensor, nn
from torch.nn import functional

from sdf_at.models.architectures.activations import Activation, activation_layer
from sdf_at.models.architectures.pooling import Pooling, downsampling

# Input channels, output channels and stride of layer1 to layer4.
STAGES = ((64, 64, 1), (64, 128, 2), (128, 256, 2), (256, 512, 2))


class ResNet18(nn.Module):
    """ResNet-18 with a 3 x 3 stem.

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
        super().__init__()
        self.init_args = dict(
            pooling=pooling, classes=classes, channels=channels, activation=activation
        )
        self.activate = activation_layer(activation)
        self.conv1 = nn.Conv2d(channels, 64, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(
                _Block(narrow, wide, stride, pooling, activation),
                _Block(wide, wide, 1, pooling, activation),
            )
            for narrow, wide, stride in STAGES
        )
        self.linear = nn.Linear(512, classes)

    def forward(self, images: Tensor) -> Tensor:
        features = self.activate(self.bn1(self.conv1(images)))
        features = self.layer4(self.layer3(self.layer2(self.layer1(features))))
        return self.linear(functional.adaptive_avg_pool2d(features, 1).flatten(1))


class _Block(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, stride: int, pooling: Pooling, activation: Activation
    ) -> None:
        super().__init__()
        self.activate = activation_layer(activation)
        self.pool, stride = downsampling(pooling, stride)
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.shortcut = nn.Sequential()
        if inputs != outputs:
            self.shortcut.append(nn.Conv2d(inputs, outputs, 1, stride, bias=False))
            self.shortcut.append(nn.BatchNorm2d(outputs))

    def forward(self, features: Tensor) -> Tensor:
        features = self.pool(features)
        residual = self.bn2(self.conv2(self.activate(self.bn1(self.conv1(features)))))
        return self.activate(residual + self.shortcut(features))
