"""The subject of an evaluation from Python. The user's model and tensors are never changed."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_classes
from sdf_at._core.domain import Domain
from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.model_access import Model, device_of, eval_mode_when_called
from sdf_at._core.model_check import half_weights, widen_to_float32
from sdf_at.data import (
    ImageSet,
    Layout,
    channel_notes,
    in_model_order,
    is_channels_last,
)
from sdf_at.evaluation import measuring, predict
from sdf_at.models import Card, Classifier, Normalisation, load_classifier
from sdf_at.runs.evaluate.given_data import GivenData
from sdf_at.runs.evaluate.subject import FIRST_IMAGES, Subject, check_once


class _Function(nn.Module):
    def __init__(self, function: Model, device: torch.device) -> None:
        super().__init__()
        self.function = function
        # Images are sent to the device of a module's tensors.
        self.register_buffer("place", torch.empty(0, device=device), persistent=False)

    def forward(self, images: Tensor) -> Any:
        with eval_mode_when_called():
            return self.function(images)


def as_classifier(
    model: Any, mean: Sequence[float] | None, std: Sequence[float] | None, device: torch.device
) -> Classifier:
    """A wrapper of our own around the model. `device` is for one that holds no tensors."""
    if isinstance(model, str | Path):
        try:
            loaded = load_classifier(model, mean=mean, std=std)
        except NotStatedError as error:
            error.cause += " The answers are for load_model, whose result `evaluate` takes."
            raise
        return loaded.cuda() if torch.cuda.is_available() else loaded
    if not callable(model) or isinstance(model, type):
        raise InputError(f"model is a module, a function or a model's name, not {type(model)}.")
    if isinstance(owner := getattr(model, "__self__", None), nn.Module):
        device = device_of(owner, device)
    device = device_of(model, device)
    network, card = (model.network, model.card) if type(model) is Classifier else (model, Card())
    if given := Normalisation.given(mean, std):
        card = replace(card, mean=given.mean, std=given.std)
    if not isinstance(network, nn.Module) or not [*network.parameters(), *network.buffers()]:
        network = _Function(network, device)
        if isinstance(owner, nn.Module):
            network.owner = owner  # So that it is put in eval mode, and its weights are recorded.
    elif half_weights(network):
        network = copy.deepcopy(network)  # It is about to be converted to float32.
    classifier = Classifier(network, card)
    classifier.notes = list(model.notes) if type(model) is Classifier else []
    for name, values in classifier.named_buffers(recurse=False):
        setattr(classifier, name, values.to(device))
    return classifier


def given_subject(
    model: Classifier, data: GivenData, layout: Layout, batch_size: int, notes: list[str]
) -> Subject:
    notes += data.notes
    images, classes = _fit_together(model, data, layout, notes)
    device = device_of(model, torch.device("cpu"))
    images, names = in_model_order(
        images, data.class_names, model.card.class_names, classes, data.stated.classes
    )
    subject = Subject(model, images, names, data.source, device, notes)
    if data.labels is None:
        subject = replace(subject, is_labelled=False)
        with measuring(model):
            for start in range(0, len(images), batch_size):
                predicted = predict(model, subject.batch(start, batch_size)[0], batch_size)
                images.labels[images.rows[start : start + batch_size]] = predicted.cpu().clamp(0)
    labels = images.labels[images.rows]
    check_classes("labels", labels, len(labels), classes)
    return subject


def _fit_together(
    model: Classifier, data: GivenData, layout: Layout, notes: list[str]
) -> tuple[ImageSet, int]:
    """The images in the first form that the model takes, and its number of classes."""
    labels = torch.zeros(len(data.pixels), dtype=torch.long) if data.labels is None else data.labels
    refusals = []
    for pixels, fitted, remarks in _forms(data.pixels, data.stated.applied_to(layout), data.domain):
        images = ImageSet(pixels, labels, data.rows, fitted)
        first = images.batch(torch.arange(min(len(images), FIRST_IMAGES)))[0]
        try:
            widened = [] if isinstance(model.network, _Function) else widen_to_float32(model, first)
            traits = check_once(model, first, len(data.class_names) or None)
        except InputError as error:
            refusals.append(error)
            continue
        if pixels.ndim == 4 and first.shape[2:] != pixels.shape[2:]:
            remarks.append(f"The images were resized to the model's {tuple(first.shape[2:])}.")
        notes += [*remarks, *widened, *traits.remarks]
        return images, traits.classes
    raise refusals[0]


def _forms(
    pixels: Tensor, layout: Layout, domain: Domain
) -> Iterator[tuple[Tensor, Layout, list[str]]]:
    """As (N, C, H, W) in the model's layout, and failing that, just as they were given."""
    usual, remarks = pixels[:, None] if pixels.ndim == 3 else pixels, []
    if is_channels_last(pixels.shape[1:]):
        usual = pixels.permute(0, 3, 1, 2)
        remarks.append("The images' last dimension was taken for their channels.")
    if usual.ndim == 4 and domain.is_pixels:  # Bounds and masks are for the shape that was given.
        yield usual, layout, remarks + channel_notes(usual.shape[1], layout)
    yield pixels, Layout(), []
