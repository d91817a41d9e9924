"""The pre-activation ResNet-18 (He et al., 2016), with the usual CIFAR weight names."""

from torch import Tensor, nn
from torch.nn import functional

from sdf_at.models.architectures.activations import Activation, activation_layer
from sdf_at.models.architectures.resnet import STAGES


class PreActResNet18(nn.Module):
    """Pre-activation ResNet-18. Published copies differ in the first two options.

    Args:
        final_norm: Put a batch norm and an activation before the head.
        activated_shortcut: Feed a widening shortcut the block's activated input, not the raw one.
        classes: Number of logits.
        channels: Number of input channels.
        activation: `relu`, `silu` (Swish) or `gelu`.
    """

    def __init__(
        self,
        final_norm: bool = True,
        activated_shortcut: bool = False,
        classes: int = 10,
        channels: int = 3,
        activation: Activation = "relu",
    ) -> None:
        super().__init__()
        self.init_args = dict(
            final_norm=final_norm,
            activated_shortcut=activated_shortcut,
            classes=classes,
            channels=channels,
            activation=activation,
        )
        self.activate = activation_layer(activation)
        self.conv1 = nn.Conv2d(channels, 64, 3, padding=1, bias=False)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(
                _Block(narrow, wide, stride, activated_shortcut, activation),
                _Block(wide, wide, 1, False, activation),
            )
            for narrow, wide, stride in STAGES
        )
        self.bn = nn.BatchNorm2d(512) if final_norm else None
        self.linear = nn.Linear(512, classes)

    def forward(self, images: Tensor) -> Tensor:
        features = self.layer4(self.layer3(self.layer2(self.layer1(self.conv1(images)))))
        if self.bn is not None:
            features = self.activate(self.bn(features))
        return self.linear(functional.adaptive_avg_pool2d(features, 1).flatten(1))


class _Block(nn.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        stride: int,
        activated_shortcut: bool,
        activation: Activation,
    ) -> None:
        super().__init__()
        self.activate = activation_layer(activation)
        self.activated_shortcut = activated_shortcut and inputs != outputs
        self.bn1 = nn.BatchNorm2d(inputs)
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        widen = [nn.Conv2d(inputs, outputs, 1, stride, bias=False)] if inputs != outputs else []
        self.shortcut = nn.Sequential(*widen)

    def forward(self, features: Tensor) -> Tensor:
        activated = self.activate(self.bn1(features))
        shortcut = self.shortcut(activated if self.activated_shortcut else features)
        return shortcut + self.conv2(self.activate(self.bn2(self.conv1(activated))))
