"""The model that a run starts from, and how it is fitted to the run's data."""

from dataclasses import dataclass, replace
from typing import Self

from jsonargparse import Namespace
from torch import nn

from sdf_at.data import DataDescription
from sdf_at.models import (
    Card,
    Classifier,
    UnknownArchitectureError,
    WideResNet,
    load_model,
    replace_head,
)
from sdf_at.runs.train.first_contact import count_model_classes
from sdf_at.runs.train.run_folder import Resumed


@dataclass(frozen=True)
class Origin:
    """Where a run's weights come from. It is read first, as its card says how to resize images.

    `source` names weights to fine-tune, and `loaded` is their model if the source tells its own
    architecture. With no source, the config's network is used as it is built.
    """

    card: Card
    source: str | None = None
    loaded: Classifier | None = None

    @classmethod
    def of(cls, config: Namespace, resumed: Resumed | None) -> Self:
        configured = config.model.network is not None
        if configured and resumed is not None and resumed.card is not None:
            return cls(resumed.card)
        if configured and config.finetune is None:
            return cls(Card(mean=config.model.mean, std=config.model.std))
        mean, std = config.finetune_mean, config.finetune_std
        try:
            loaded = load_model(config.finetune, mean=mean, std=std)
        except UnknownArchitectureError as error:
            return cls(replace(error.card, mean=mean, std=std), config.finetune)
        return cls(loaded.card, config.finetune, loaded)

    def model(self, configured: nn.Module | None) -> Classifier:
        if self.loaded is not None:
            return _with_the_recipe_s_dropout(self.loaded, configured)
        if self.source is None and configured is not None:
            return Classifier(configured, self.card)
        mean, std = self.card.mean, self.card.std
        return load_model(str(self.source), architecture=configured, mean=mean, std=std)


def _with_the_recipe_s_dropout(model: Classifier, configured: nn.Module | None) -> Classifier:
    if not (isinstance(model.network, WideResNet) and isinstance(configured, WideResNet)):
        return model
    network = WideResNet(**{**model.network.init_args, "dropout": configured.init_args["dropout"]})
    network.load_state_dict(model.network.state_dict())
    return Classifier(network, model.card)


def fit_to_classes(model: Classifier, data: DataDescription) -> Classifier:
    """Check that the model takes these images, and give it a new head if its classes differ."""
    classes = count_model_classes(model, data)
    if classes == data.classes:
        return model
    replace_head(model.network, data.classes)
    print(f"The model has {classes} classes and the data {data.classes}: its head is replaced.")
    return Classifier(model.network, model.card)


def trained_on(card: Card, data: DataDescription) -> Card:
    """The card, with what an evaluation needs to know of the training data."""
    return replace(
        card,
        class_names=data.class_names,
        dataset=data.dataset,
        pool=data.pool,
        validation=data.validation,
        image_size=data.image_size,
        crop_share=data.crop_share,
        interpolation=data.interpolation,
        fit=data.fit,
    )
