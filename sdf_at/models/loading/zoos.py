"""timm's and torchvision's classifiers, with the preprocessing that their weights expect."""

import warnings
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.card import Card


class Timm(nn.Module):
    """Any timm architecture, untrained.

    Args:
        name: Its name in timm, such as `resnet50` or `resnet50.a1_in1k`.
        classes: Number of logits, if not timm's default.
        channels: Number of input channels.
        options: Further arguments for `timm.create_model`, such as `img_size`.
    """

    def __init__(
        self,
        name: str,
        classes: int | None = None,
        channels: int = 3,
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.init_args = dict(name=name, classes=classes, channels=channels, options=options)
        try:
            self.network: nn.Module = _timm().create_model(
                name, num_classes=classes, in_chans=channels, **(options or {})
            )
        except RuntimeError as error:
            raise InputError(f"timm cannot build {name!r}: {error}") from error

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)


class Torchvision(nn.Module):
    """Any torchvision classifier, untrained.

    Args:
        name: Its name in torchvision, such as `resnet50`.
        classes: Number of logits.
    """

    def __init__(self, name: str, classes: int = 1000) -> None:
        from torchvision import models

        super().__init__()
        self.init_args = dict(name=name, classes=classes)
        if name not in models.list_models(models):
            raise InputError(f"torchvision has no classifier named {name!r}.")
        self.network: nn.Module = models.get_model(name, num_classes=classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)


def load_from_timm(name: str, *, pretrained: bool) -> Classifier:
    network = Timm(name)
    if pretrained:
        try:
            network.network = _timm().create_model(name, pretrained=True)
        except (OSError, RuntimeError) as error:
            raise _not_downloaded("timm", name, error) from error
    config = _timm().data.resolve_model_data_config(network.network)
    card = Card(
        mean=list(config["mean"]),
        std=list(config["std"]),
        image_size=config["input_size"][-1],
        crop_share=config["crop_pct"],
        interpolation=config["interpolation"],
        class_names=_imagenet_names() if network.network.num_classes == 1000 else None,
    )
    return Classifier(network, card)


def load_from_torchvision(name: str, *, pretrained: bool) -> Classifier:
    from torchvision import models

    network = Torchvision(name)
    weights = models.get_model_weights(name).DEFAULT
    if pretrained:
        try:
            network.network = models.get_model(name, weights=weights)
        except (OSError, RuntimeError) as error:
            raise _not_downloaded("torchvision", name, error) from error
    steps = weights.transforms()
    card = Card(
        mean=list(steps.mean),
        std=list(steps.std),
        image_size=steps.crop_size[0],
        crop_share=steps.crop_size[0] / steps.resize_size[0],
        interpolation=steps.interpolation.value,
        class_names=_imagenet_names(),
    )
    return Classifier(network, card)


def _timm() -> ModuleType:
    with warnings.catch_warnings(action="ignore"):  # Its own use of torch.jit.
        import timm
    return timm


def _imagenet_names() -> list[str]:
    from torchvision.models import ResNet18_Weights

    return list(ResNet18_Weights.DEFAULT.meta["categories"])


def _not_downloaded(zoo: str, name: str, error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0][:200]
    return InputError(
        f"its weights could not be downloaded ({cause}). Check the network, or give a file of "
        f"weights with the architecture {zoo}:{name}."
    )
