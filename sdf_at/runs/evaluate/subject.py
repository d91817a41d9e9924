"""The model and the images that an evaluation is about."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from sdf_at._core.adapted import Adapted
from sdf_at._core.contact import first_contact, takes_channels_last, widen_to_float32
from sdf_at._core.model_access import behaviour_of, remember
from sdf_at._core.records import digest_of, sha256_of
from sdf_at.data import (
    ImageSet,
    Layout,
    Splits,
    in_model_order,
    input_channels,
    read_splits,
    three_splits,
)
from sdf_at.evaluation import CorruptionAccuracy, measuring, predict
from sdf_at.models import TRIAL_IMAGES, Card, Classifier, OpenedModel, open_model
from sdf_at.runs.evaluate.benchmark_data import Benchmark, read_benchmark
from sdf_at.runs.evaluate.chosen_images import choose_images, corrupted_images
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.surrogate import Surrogate, open_surrogate, settled_surrogate
from sdf_at.runs.job.parts import Task

FIRST_IMAGES = 4  # What a model is met on.
_HASHED_AT_ONCE = 100


class Images(Protocol):
    """`rows` are their places in the data."""

    @property
    def rows(self) -> Tensor: ...
    def __len__(self) -> int: ...
    def batch(self, indices: Tensor, /) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Subject:
    """Labels are in the model's class order. `notes` say what was adjusted to get there.

    `corrupted` holds each kind of corruption's images, by severity. `available` counts the split
    that the images were taken from, if that is known.
    """

    model: Classifier
    images: Images
    class_names: list[str]
    data_source: str
    device: torch.device
    notes: list[str]
    surrogate: Surrogate | None = None
    benchmark: Benchmark | None = None
    corrupted: dict[str, list[ImageSet]] = field(default_factory=dict)
    available: int | None = None
    is_labelled: bool = True

    @classmethod
    def load(cls, settings: Settings, device: torch.device) -> Self:
        """The command's subject. Every process that calls this gets the same one."""
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(settings.seed)  # For a factory's random weights.
            opened, other = _open_model(settings), open_surrogate(settings)
        model = opened.model.to(device).requires_grad_(False)
        card = model.card

        dataset = settings.dataset or card.dataset or "cifar10"
        layout = layout_for(model, settings.image_size)
        has_guesses = opened.has_guesses or (other is not None and other.has_guesses)
        needs_training, benchmark = has_guesses or settings.split != "test", None
        if settings.protocol:
            splits, benchmark = read_benchmark(settings, card, layout, needs_training)
            settings, dataset = benchmark.limited(settings), benchmark.dataset
        else:
            splits = read_splits(
                dataset, settings.root, layout, needs_training, settings.label_column, card
            )
        notes = list(splits.notes)
        images, available = choose_images(splits, settings, card, notes)

        first = images.batch(torch.arange(min(len(images), FIRST_IMAGES)))[0]
        notes += widen_to_float32(model, first)
        classes = meet(model, first, len(splits.class_names) or None).behaviour.classes
        images, names = in_model_order(images, splits.class_names, card.class_names, classes, notes)

        trial = _trial_images(splits, settings, card, classes, device) if has_guesses else ()
        model = opened.settle(*trial, resizing=settings.image_size is None)
        model.to(device).requires_grad_(False)
        notes += model.notes

        # The model is final from here on. One that took the first's place is met anew.
        adapted = meet(model, first, classes)
        if takes_channels_last(adapted, first):
            model.to(memory_format=torch.channels_last)
        surrogate = settled_surrogate(other, trial, settings, model, first, notes)
        behaviour = adapted.behaviour
        notes += (replace(behaviour, no_gradient=None) if surrogate else behaviour).notes
        if not splits.is_labelled:
            images = _self_labelled(images, model, first.to(device))
        corrupted = corrupted_images(splits, images, settings, card, classes)
        source = settings.root or dataset
        return cls(
            model, images, names, source, device, notes, surrogate, benchmark, corrupted,
            available, splits.is_labelled,
        )  # fmt: skip

    def tasks(self, settings: Settings) -> list[Task]:
        found = settings.measurements(len(self.class_names))
        if self.corrupted:
            found.append(CorruptionAccuracy(self.corrupted))
        return [Task(one, len(self.images), settings.batch_size) for one in found]

    @property
    def dtype_name(self) -> str:
        behaviour = behaviour_of(self.model)
        return str((behaviour and behaviour.calling.dtype) or torch.float32).removeprefix("torch.")

    def batch(self, start: int, size: int) -> tuple[Tensor, Tensor]:
        images, labels = self.images.batch(torch.arange(start, min(start + size, len(self.images))))
        return images.to(self.device).contiguous(), labels.to(self.device)

    def model_hash(self) -> str:
        return weights_hash(self.model)

    @cached_property
    def image_hashes(self) -> list[str]:
        """Of each image with its label."""
        batches = map(self.images.batch, torch.arange(len(self.images)).split(_HASHED_AT_ONCE))
        return [
            sha256_of([_as_stored(image), label])
            for images, labels in batches
            for image, label in zip(images.cpu(), labels.cpu(), strict=True)
        ]

    def identity(self) -> str:
        """Changes with the weights, and with whatever was guessed about the model."""
        models = [self.model, self.surrogate.model] if self.surrogate else [self.model]
        return digest_of([[weights_hash(model), model.card.stored()] for model in models])


def _as_stored(image: Tensor) -> Tensor:
    """A GPU's `pixels / 255` differs from a CPU's in the last bit."""
    if image.dtype != torch.float32:
        return image
    levels = (255 * image).round() / 255
    return levels if torch.allclose(image, levels, rtol=2e-7, atol=0) else image


def weights_hash(model: Classifier) -> str:
    """Of the weights and normalisation, so a checkpoint and its export have the same."""
    return sha256_of(_weights_in(model.state_dict().values()))


def layout_for(model: Classifier, image_size: int | None = None) -> Layout:
    """The shape that the model's images are brought to. A size that the user gave wins."""
    card = model.card
    size = (side, side) if (side := image_size or card.image_size) else None
    if size is None and card.data and card.data.shape:  # That of its training images.
        size = card.data.shape[1], card.data.shape[2]
    resizing = card.crop_share, card.interpolation, card.fit
    return Layout(size, input_channels(model), *resizing, card.exif_rotation)


def meet(model: Classifier, images: Tensor, classes: int | None = None) -> Adapted:
    """First contact, once: from then on every measurement calls the model as it needs."""
    adapted = first_contact(model, images, classes)
    remember(model, adapted.behaviour)
    return adapted


def _open_model(settings: Settings) -> OpenedModel:
    return open_model(
        settings.model,
        architecture=settings.architecture,
        mean=settings.mean,
        std=settings.std,
        model_dir=settings.model_dir,
        trust_card=settings.trust_card,
    )


def _trial_images(
    splits: Splits, settings: Settings, card: Card, classes: int, device: torch.device
) -> tuple[Tensor, Tensor] | tuple[()]:
    """Images to try the model's guesses on, from a split that is not the one to be scored."""
    if settings.split == "validation":
        images = three_splits(splits, card.validation).get("train")
    else:
        images = splits.train or splits.validation
    if not images:
        return ()
    images = images.sample(TRIAL_IMAGES)
    images, _ = in_model_order(images, splits.class_names, card.class_names, classes, [])
    pixels, labels = images.batch(torch.arange(len(images)))
    return pixels.to(device), labels


def _weights_in(values: Iterable[object]) -> Iterator[Tensor]:
    """A quantised layer's state also holds dtypes, and tuples of packed weights."""
    for value in values:
        if isinstance(value, tuple):
            yield from _weights_in(value)
        elif isinstance(value, Tensor) and (value.is_floating_point() or value.is_quantized):
            yield value.dequantize() if value.is_quantized else value


def _self_labelled(images: ImageSet, model: Classifier, picture: Tensor) -> ImageSet:
    with measuring(model):
        return replace(images, labels=predict(model, picture, 1).cpu())
