"""The model that a run starts from, fitted to the run's data, and the module that trains it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import remember
from sdf_at._core.model_check import check_model, takes_channels_last, widen_to_float32
from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.building import Section, build, build_setting
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.data import channel_statistics, held_out_examples
from sdf_at.experiment.finetune import FineTuning, open_source
from sdf_at.experiment.resume import Resumed
from sdf_at.models import (
    TRIAL_IMAGES,
    Card,
    Classifier,
    Normalisation,
    flip_averaging_parts,
    is_right,
    replace_head,
)
from sdf_at.training import DDN, PGD, AdversarialTraining, NoisyFGSM, OnePass, SuperDeepFool

_IMAGES_FOR_STARTING_ACCURACY = 256


def build_model(
    config: TrainConfig,
    asked: Mapping[str, Any],
    data: LightningDataModule,
    described: DataDescription,
    source: FineTuning | None,
    resumed: Resumed | None,
) -> tuple[Classifier, TrainConfig]:
    """The model, and the config with the network and normalisation that it really has."""
    settings = _sized(config.model["network"], described, asked)
    network = None if settings is None else _build_network(settings)
    if source is not None:
        model = _fine_tuned(source, network, data, described)
        config = replace(config, finetune_mean=source.given[0], finetune_std=source.given[1])
    else:
        card = (
            resumed.card if resumed and resumed.card else _new_card(config, asked, data, described)
        )
        # No config can describe a factory's network, so the source builds it again.
        own = open_source(config).model.network if network is None else network
        model = _with_classes_of(described, Classifier(own, card))
        _check_same_normalisation(config, asked, card)
    model.card = replace(model.card, mirror=model.card.mirror or config.model["mirror"])
    model.mirror = model.card.mirror
    _check_flip_averaging(model, data, source is None or source.asks_for_mirror)

    architecture = model.card.architecture
    if model.network is not network and (architecture or type(model.network) is not type(network)):
        settings = architecture and {key: architecture[key] for key in ("class_path", "init_args")}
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
    needs_gradient = isinstance(module.adversary, SuperDeepFool | OnePass | NoisyFGSM | PGD | DDN)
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


def _sized(network: Section | None, data: DataDescription, asked: Mapping[str, Any]) -> Any:
    """The network's settings, with those arguments that are the data's to set."""
    if network is None or "init_args" not in network:
        return network
    sizes = {"classes": data.classes, "channels": data.shape[0], "image_size": data.shape[1]}
    sizes = {name: size for name, size in sizes.items() if name in network["init_args"]}
    for name, size in sizes.items():
        if asked.get(key := f"model.network.{name}", size) != size:
            raise InputError(f"{key} is {asked[key]}, but the data has {size}. Leave it out.")
    return {**network, "init_args": {**network["init_args"], **sizes}}


def _build_network(settings: Section) -> nn.Module:
    init_args = settings.get("init_args", {})
    network: nn.Module = build_setting("model.network", nn.Module, settings)
    if "class_path" not in json.dumps(init_args):  # Then a checkpoint can rebuild a user's class.
        vars(network).setdefault("init_args", dict(init_args))
    return network


def _new_card(
    config: TrainConfig, asked: Mapping[str, Any], data: LightningDataModule, known: DataDescription
) -> Card:
    """A recipe's normalisation is for its own data. Where it cannot fit, this data's is used."""
    mean, std = config.model["mean"], config.model["std"]
    lengths = {len(values) for values in (mean, std) if values}
    if not lengths <= {1, known.shape[0]} and not asked.keys() & {"model.mean", "model.std"}:
        mean, std = channel_statistics(data)
    return Card(mean=mean, std=std)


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
    source: FineTuning, network: nn.Module | None, data: LightningDataModule, known: DataDescription
) -> Classifier:
    examples = cache(partial(held_out_examples, data, TRIAL_IMAGES))

    def to_try_guesses_on(model: Classifier) -> tuple[Tensor, Tensor] | None:
        return examples() if _count_classes(model, known) == known.classes else None

    opened = source.model(network, to_try_guesses_on)
    model = _with_classes_of(known, opened)
    model.notes = opened.notes
    accuracy = "chance, as the head is new"
    if model is opened:  # Every process fetches, in case the loader waits for the others.
        images, labels = (part[:_IMAGES_FOR_STARTING_ACCURACY] for part in examples())
        accuracy = f"{is_right(model, images, labels).float().mean():.1%} on {len(labels)} images"
    normalisation = Normalisation.of(model.card.mean, model.card.std)
    rank_zero_only(print)(
        f"Fine-tuning with normalisation: {normalisation}. Starting accuracy: {accuracy}."
    )
    return model


def _with_classes_of(data: DataDescription, model: Classifier) -> Classifier:
    classes = _count_classes(model, data)
    if classes == data.classes:
        return model
    replace_head(model.network, data.classes)
    print(f"The model has {classes} classes and the data {data.classes}: its head is replaced.")
    return Classifier(model.network, model.card)


def _count_classes(model: nn.Module, data: DataDescription) -> int:
    """Refuses a model that cannot take the images. Half-precision weights become float32."""
    images = _noise_like(data)
    for note in widen_to_float32(model, images):
        print(note)
    return check_model(model, images, data.classes).traits.classes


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
