"""Fit the model that a run starts from to its data."""

from dataclasses import replace

import torch
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen
from sdf_at.data import ImageData, Outline
from sdf_at.evaluation import count_classes
from sdf_at.models import Classifier, UnknownArchitectureError, WideResNet, load_model, replace_head


def load_for_finetuning(
    source: str, configured: nn.Module | None, mean: list[float] | None, std: list[float] | None
) -> Classifier:
    """The source's own architecture and normalisation, or the config's if its keys do not tell."""
    try:
        model = load_model(source, mean=mean, std=std)
    except UnknownArchitectureError:
        return load_model(source, architecture=configured, mean=mean, std=std)
    if isinstance(model.network, WideResNet) and isinstance(configured, WideResNet):
        # Dropout belongs to the recipe, not to the weights.
        network = WideResNet(
            **{**model.network.init_args, "dropout": configured.init_args["dropout"]}
        )
        network.load_state_dict(model.network.state_dict())
        return Classifier(network, model.card)
    return model


def fit_to_classes(model: Classifier, outline: Outline) -> Classifier:
    """Check that the model takes these images, and give it a new head if its classes differ."""
    try:
        with frozen(model):
            classes = count_classes(model, torch.zeros(1, *outline.shape))
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"The model cannot take images of shape {outline.shape}: {str(error).splitlines()[0]}"
        ) from error
    if classes == outline.classes:
        return model
    replace_head(model.network, outline.classes)
    print(f"The model has {classes} classes and the data {outline.classes}: its head is replaced.")
    return Classifier(model.network, model.card)


def note_data(model: Classifier, data: ImageData) -> None:
    """Write into the model's card what an evaluation needs to know of its training data."""
    splits, layout = data._splits, data._layout
    model.card = replace(
        model.card,
        class_names=splits.class_names,
        dataset=data.dataset if data.root is None else None,
        pool=len(splits.pool) if splits.pool else None,
        validation=data.validation,
        image_size=layout.size[0] if layout.size else None,
        crop_share=layout.crop_share,
        interpolation=layout.interpolation,
    )
