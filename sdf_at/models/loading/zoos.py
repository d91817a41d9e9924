"""timm's and torchvision's classifiers, with the preprocessing that their weights expect."""

import warnings
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.loading.card import Card

# The options by which timm is told to read or fetch weights, in its arguments or their configs.
WEIGHT_SOURCES = (
    *("pretrained", "checkpoint_path", "cache_dir", "custom_load"),
    *("url", "file", "state_dict", "source", "hf_hub_id", "hf_hub_filename"),
)
_RESCALING_NETWORKS = ("inception_v3", "googlenet")
_VIT_H_14_SIZE = 518


class Zoo(nn.Module):
    """A library's network, by its name there."""

    network: nn.Module
    init_args: dict[str, Any]

    @property
    def has_head(self) -> bool:
        """A backbone has none, or only a random one."""
        return True

    @property
    def states_normalisation(self) -> bool:
        return True

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def set_image_size(self, side: int | None) -> None:
        """For one that resizes its images inside itself."""

    def usual_card(self) -> Card:
        """The preprocessing of the library's own weights for this network."""
        raise NotImplementedError

    @classmethod
    def pretrained(cls, name: str, model_dir: Path) -> Self:
        """With those weights. A failed download raises OSError or RuntimeError."""
        raise NotImplementedError


class Timm(Zoo):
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
        # A file of this network has its own weights, and must open without those it began with.
        kept = options and _without_weight_sources(options)
        self.init_args = dict(name=name, classes=classes, channels=channels, options=kept)
        try:
            self.network = _timm().create_model(
                name, num_classes=classes, in_chans=channels, **(options or {})
            )
        except RuntimeError as error:
            raise InputError(f"timm cannot build {name!r}: {error}") from error

    @classmethod
    def pretrained(cls, name: str, model_dir: Path) -> Self:
        """A model from the Hub is described by its architecture, so its files need no Hub."""
        timm = _timm()
        source, place = timm.models.parse_model_name(name)
        if source != "hf-hub":
            model = cls(name)
            model.network = timm.create_model(name, pretrained=True)
            return model
        network = timm.create_model(name, pretrained=True)
        config, architecture, options = timm.models.load_model_config_from_hf(place)
        channels, *size = network.pretrained_cfg["input_size"]
        options = {k: v for k, v in options.items() if k not in ("num_classes", "in_chans")}
        if config.get("fixed_input_size"):
            options.setdefault("img_size", size)
        model = cls(architecture, network.num_classes, channels, options or None)
        model.network = network
        return model

    @property
    def has_head(self) -> bool:
        return bool(self.network.num_classes)

    def usual_card(self) -> Card:
        config = _timm().data.resolve_model_data_config(self.network)
        size = (self.init_args["options"] or {}).get("img_size") or config["input_size"][1:]
        height, width = (size, size) if isinstance(size, int) else size
        if height != width or config.get("crop_mode") == "border":
            raise InputError(
                f"timm gives it pictures of {height} x {width} pixels with the crop_mode "
                f"{config.get('crop_mode')}, and only a square that is cropped or squashed can be "
                "read. Give a factory that returns the model, with --mean and --std."
            )
        mean, std = list(config["mean"]), list(config["std"])
        if len(mean) != self.init_args["channels"]:
            mean, std = [sum(mean) / len(mean)], [sum(std) / len(std)]
        return Card(
            mean=mean,
            std=std,
            image_size=height,
            crop_share=config["crop_pct"],
            interpolation=config["interpolation"],
            fit="squash" if config.get("crop_mode") == "squash" else "crop",
            class_names=self._class_names(),
            exif_rotation=False,
        )

    def _class_names(self) -> list[str] | None:
        config: Any = self.network.pretrained_cfg
        classes, names = self.network.num_classes, config.get("label_names")
        if isinstance(names, dict):  # By their numbers, as text. Some may be left out.
            names = [names.get(str(number), number) for number in range(config["num_classes"])]
        if names and len(names) == classes:
            return [str(name) for name in names]
        return _imagenet_names(classes)


class Torchvision(Zoo):
    """Any torchvision classifier, untrained.

    Args:
        name: Its name in torchvision, such as `resnet50`.
        classes: Number of logits.
        options: Further arguments for its constructor, such as Inception's `transform_input`.
    """

    def __init__(
        self, name: str, classes: int = 1000, options: dict[str, Any] | None = None
    ) -> None:
        from torchvision import models

        super().__init__()
        kept = options and {key: value for key, value in options.items() if key != "weights"}
        self.init_args = dict(name=name, classes=classes, options=kept)
        if name not in models.list_models(models):
            raise InputError(f"torchvision has no classifier named {name!r}.")
        self.network = models.get_model(name, num_classes=classes, **(options or {}))

    @classmethod
    def pretrained(cls, name: str, model_dir: Path) -> Self:
        from torchvision import models

        model = cls(name, options=pretrained_options(name))
        model.network = models.get_model(name, weights="DEFAULT")
        return model

    def usual_card(self) -> Card:
        from torchvision import models

        steps = models.get_model_weights(self.init_args["name"]).DEFAULT.transforms()
        return Card(
            mean=list(steps.mean),
            std=list(steps.std),
            image_size=(self.init_args["options"] or {}).get("image_size", steps.crop_size[0]),
            crop_share=steps.crop_size[0] / steps.resize_size[0],
            interpolation=steps.interpolation.value,
            class_names=_imagenet_names(self.init_args["classes"]),
            exif_rotation=False,
        )


def pretrained_options(name: str) -> dict[str, Any] | None:
    """What torchvision changes in a network only when it builds it with its own weights."""
    if name in _RESCALING_NETWORKS:
        return dict(transform_input=True, aux_logits=name == "inception_v3", init_weights=False)
    return {"image_size": _VIT_H_14_SIZE} if name == "vit_h_14" else None


def _without_weight_sources(options: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_weight_sources(value) if isinstance(value, dict) else value
        for key, value in options.items()
        if key not in WEIGHT_SOURCES
    }


def _timm() -> ModuleType:
    with warnings.catch_warnings(action="ignore"):  # Its own use of torch.jit.
        import timm
    return timm


def _imagenet_names(classes: object) -> list[str] | None:
    from torchvision.models import ResNet18_Weights

    names = ResNet18_Weights.DEFAULT.meta["categories"]
    return list(names) if classes == len(names) else None
