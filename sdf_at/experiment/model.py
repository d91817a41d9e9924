"""The model that a run starts from, fitted to the run's data, and the module that trains it."""

import json
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen, remember
from sdf_at._core.model_check import check_model, takes_channels_last, widen_to_float32
from sdf_at._core.text import say
from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.building import Section, build, build_setting
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.data import held_out_examples
from sdf_at.experiment.finetune import FineTuning, load_source
from sdf_at.experiment.resume import Resumed
from sdf_at.models import Card, Classifier, Zoo, flip_averaging_parts, keep_init_args, with_new_head
from sdf_at.training import APGD, DDN, PGD, AdversarialTraining, NoisyFGSM, OnePass, SuperDeepFool

_IMAGES_FOR_STARTING_ACCURACY = 256
_GRADIENT_ADVERSARIES = SuperDeepFool | OnePass | NoisyFGSM | PGD | APGD | DDN


def build_model(
    config: TrainConfig,
    asked: Mapping[str, Any],
    data: LightningDataModule,
    described: DataDescription,
    source: FineTuning | None,
    resumed: Resumed | None,
) -> tuple[Classifier, TrainConfig]:
    """The model, and the config with the network and normalisation that it really has."""
    settings, network = config.model["network"], None
    if source is not None:
        model = _fine_tuned(source.model, asked, data, described)
        mean, std = source.normalisation or (None, None)
        config = replace(config, finetune_mean=mean, finetune_std=std)
    else:
        card = resumed.card if resumed else None
        card = card or Card(mean=config.model["mean"], std=config.model["std"])
        if settings is None:  # No config can describe a factory's network, so it is built again.
            own = load_source(config).network
        else:
            settings = _sized(settings, described, asked)
            own = network = _build_network(settings)
        model = _with_classes_of(described, Classifier(own, card))
        _check_same_normalisation(config, asked, card)
    model.card = replace(model.card, mirror=model.card.mirror or config.model["mirror"])
    model.mirror = model.card.mirror
    _check_flip_averaging(model, data, source is None or source.asks_for_mirror)

    if model.network is not network:
        kind = settings and pkgutil.resolve_name(settings["class_path"])
        settings = model.card.architecture or (settings if type(model.network) is kind else None)
    return model, config.with_model(network=settings, mean=model.card.mean, std=model.card.std)


def build_module(
    config: TrainConfig, model: Classifier, described: DataDescription
) -> tuple[AdversarialTraining, list[str]]:
    """With notes on the model. It is checked once here, so that no training step has to."""
    objects = {"network": model, "mean": None, "std": None, "threat": config.threat}
    module = build(config.model_class, config.model, **objects)

    images, notes = _noise_like(described), []
    checked = check_model(module.model, images, described.classes)
    traits = checked.traits
    needs_gradient = isinstance(module.adversary, _GRADIENT_ADVERSARIES)
    if traits.no_gradient and needs_gradient and module.adversarial.epochs:
        raise InputError(f"The adversary needs a gradient. {traits.no_gradient}")
    if module.channels_last and not takes_channels_last(checked, images):
        module.channels_last = False
        notes.append(
            "The model cannot run in the channels_last format, so that is off. The usual cause "
            "is `.view`, where `.reshape` would work."
        )
    remember(module.model, traits)
    return module, notes + traits.notes


def _sizes_of(data: DataDescription, asked: Mapping[str, Any]) -> dict[str, int]:
    sizes = {"classes": data.classes, "channels": data.shape[0], "image_size": data.shape[1]}
    for name, size in sizes.items():
        if asked.get(key := f"model.network.{name}", size) != size:
            raise InputError(f"{key} is {asked[key]}, but the data has {size}. Leave it out.")
    return sizes


def _sized(network: Section, data: DataDescription, asked: Mapping[str, Any]) -> Any:
    """The network's settings, with those arguments that are the data's to set."""
    if "init_args" not in network:
        return network
    sizes = _sizes_of(data, asked)
    sizes = {name: size for name, size in sizes.items() if name in network["init_args"]}
    return {**network, "init_args": {**network["init_args"], **sizes}}


def _build_network(settings: Section) -> nn.Module:
    init_args = settings.get("init_args", {}) | settings.get("dict_kwargs", {})
    network: nn.Module = build_setting("model.network", nn.Module, settings)
    if "class_path" not in json.dumps(init_args):  # Then a checkpoint can rebuild a user's class.
        keep_init_args(network, init_args)
    return network


def _check_same_normalisation(config: TrainConfig, asked: Mapping[str, Any], card: Card) -> None:
    for name, used in (("mean", card.mean), ("std", card.std)):
        wanted = config.model[name]
        is_meant = f"model.{name}" in asked or len(wanted or ()) in (0, len(used or wanted or ()))
        if wanted != used and is_meant and config.finetune is None:
            raise InputError(
                f"A resumed run keeps its normalisation: model.mean {card.mean} and model.std "
                f"{card.std}. To start another from its weights, use --finetune."
            )


def _fine_tuned(
    source: Classifier, asked: Mapping[str, Any], data: LightningDataModule, known: DataDescription
) -> Classifier:
    _sizes_of(known, asked)
    model, accuracy = _with_classes_of(known, source), "chance, as the head is new"
    model.notes = source.notes
    if model is source:  # Every process fetches, in case the loader waits for the others.
        images, labels = held_out_examples(data, _IMAGES_FOR_STARTING_ACCURACY)
        checked = check_model(model, images, known.classes)
        with frozen(model):
            answers = torch.cat([checked(part).argmax(1) for part in images.split(32)])
        accuracy = f"{(answers == labels).float().mean():.1%} on {len(labels)} images"
    rank_zero_only(say)(f"Starting accuracy: {accuracy}.")
    return model


def _with_classes_of(data: DataDescription, model: Classifier) -> Classifier:
    """Refuses a model that cannot take the images. Half-precision weights become float32."""
    images = _noise_like(data)
    model.notes += widen_to_float32(model, images)
    if not isinstance(model.network, Zoo) or model.network.has_head:
        if (classes := check_model(model, images, data.classes).traits.classes) == data.classes:
            return model
        counts = f"The model has {classes} classes and the data {data.classes}"
        rank_zero_only(say)(f"{counts}: its head is replaced.")
    return Classifier(with_new_head(model.network, data.classes), model.card)


def _check_flip_averaging(model: Classifier, data: LightningDataModule, is_chosen: bool) -> None:
    """Mirror images may be of another class. A source's setting was made for other data."""
    flips = data.flip if isinstance(data, ImageData) else None
    if flips or not flip_averaging_parts(model) or (is_chosen and flips is None):
        return
    if is_chosen:
        key = "model.mirror" if model.mirror else "model.network.mirror"
        raise InputError(
            "The network averages over mirror images, which it never trains on, as data.flip "
            f"is off. Give --{key} false or --data.flip true."
        )
    model.stop_flip_averaging()
    cause = "your DataModule may not train on them" if flips is None else "data.flip is off"
    model.notes.append(f"The model no longer averages over mirror images, as {cause}.")


def _noise_like(data: DataDescription) -> Tensor:
    """Noise of the images' shape, as the data itself may not have been downloaded yet."""
    return torch.rand(4, *data.shape, generator=torch.Generator().manual_seed(0))
