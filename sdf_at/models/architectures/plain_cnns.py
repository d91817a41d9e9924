"""Stacks of convolutions, max pooling and dense layers, with no normalisation layers."""

from collections.abc import Sequence

from torch import nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import Activation, activation_layer


class _PlainCNN(nn.Sequential):
    """Each stage is its convolutions, then a max pool. No convolution pads."""

    def __init__(
        self,
        stages: Sequence[Sequence[int]],
        kernel: int,
        dense: Sequence[int],
        activation: Activation,
        **sizes: int,
    ) -> None:
        super().__init__()
        self.init_args = {**sizes, "activation": activation}
        width, side = sizes["channels"], sizes["image_size"]
        for stage in stages:
            for outputs in stage:
                self.extend([nn.Conv2d(width, outputs, kernel), activation_layer(activation)])
                width, side = outputs, side - kernel + 1
            self.append(nn.MaxPool2d(2))
            side //= 2
        if side < 1:
            raise InputError(
                f"Images of side {sizes['image_size']} are too small for {type(self).__name__}."
            )
        self.append(nn.Flatten())
        width *= side * side
        for outputs in dense:
            self.extend([nn.Linear(width, outputs), activation_layer(activation)])
            width = outputs
        self.append(nn.Linear(width, sizes["classes"]))


class LeNet(_PlainCNN):
    """LeNet-5, with ReLUs by default."""

    def __init__(
        self,
        classes: int = 10,
        channels: int = 1,
        image_size: int = 28,
        activation: Activation = "relu",
    ) -> None:
        sizes = dict(classes=classes, channels=channels, image_size=image_size)
        super().__init__([[6], [16]], 5, [120, 84], activation, **sizes)


class SmallCNN(_PlainCNN):
    """The MNIST network: conv 32, 32, pool, 64, 64, pool, dense 200, 200."""

    def __init__(
        self,
        classes: int = 10,
        channels: int = 1,
        image_size: int = 28,
        activation: Activation = "relu",
    ) -> None:
        sizes = dict(classes=classes, channels=channels, image_size=image_size)
        super().__init__([[32, 32], [64, 64]], 3, [200, 200], activation, **sizes)


class CifarCNN(_PlainCNN):
    """The paper's CIFAR-10 network: conv 64, 64, pool, 128, 128, pool, dense 256, 256."""

    def __init__(
        self,
        classes: int = 10,
        channels: int = 3,
        image_size: int = 32,
        activation: Activation = "relu",
    ) -> None:
        sizes = dict(classes=classes, channels=channels, image_size=image_size)
        super().__init__([[64, 64], [128, 128]], 3, [256, 256], activation, **sizes)
