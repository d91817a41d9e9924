"""The model and the images that an evaluation is about."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.model_access import remember, traits_of
from sdf_at._core.model_check import CHECKED_IMAGES, check_model, widen_to_float32
from sdf_at._core.records import digest_of, sha256_of
from sdf_at._core.text import shell_command
from sdf_at._core.traits import Traits
from sdf_at.data import ImageSet, Layout, in_model_order, input_channels
from sdf_at.evaluation import CorruptionAccuracy, measuring, predict
from sdf_at.models import Classifier, load_classifier
from sdf_at.runs.evaluate.benchmark_data import Benchmark
from sdf_at.runs.evaluate.chosen_images import choose_images, corrupted_images, read_data
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.surrogate import Surrogate
from sdf_at.runs.job.parts import Task

FIRST_IMAGES = CHECKED_IMAGES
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
            model = _load_model(settings).to(device).requires_grad_(False)
            other = _load_surrogate(settings)
        card = model.card

        splits, benchmark = read_data(settings, card, layout_for(model, settings.image_size))
        settings = benchmark.limited(settings) if benchmark else settings
        notes = [*splits.notes, *model.notes]
        images, available = choose_images(splits, settings, card, notes)

        first = images.batch(torch.arange(min(len(images), FIRST_IMAGES)))[0]
        notes += widen_to_float32(model, first)
        traits = check_once(model, first, len(splits.class_names) or None)
        classes = traits.classes
        images, names = in_model_order(
            images, splits.class_names, card.class_names, classes, settings.classes
        )

        surrogate = None
        if other is not None:
            other.to(device).requires_grad_(False)
            surrogate = Surrogate.beside(model, other, str(settings.surrogate), first, notes)
        notes += traits.remarks
        if not splits.is_labelled:
            images = _self_labelled(images, model, first.to(device))
        corrupted = corrupted_images(splits, images, settings, card, classes)
        source = str(settings.root or splits.dataset)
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
        traits = traits_of(self.model)
        return str((traits and traits.dtype) or torch.float32).removeprefix("torch.")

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
        """Changes with the weights, and with the card."""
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


def check_once(model: Classifier, images: Tensor, classes: int | None = None) -> Traits:
    """From then on, every measurement calls the model as it needs."""
    traits = check_model(model, images, classes).traits
    remember(model, traits)
    return traits


def _load_model(settings: Settings) -> Classifier:
    return load_classifier(
        settings.model,
        architecture=settings.architecture,
        mean=settings.mean,
        std=settings.std,
        model_dir=settings.model_dir,
        trust_card=settings.trust_card,
    )


def _load_surrogate(settings: Settings) -> Classifier | None:
    if (source := settings.surrogate) is None:
        return None
    try:
        return load_classifier(source, model_dir=settings.model_dir, trust_card=settings.trust_card)
    except NotStatedError as error:  # Its answers' flags would go to the evaluated model.
        export = shell_command(["sdf-at", "export", source, "surrogate.safetensors"])
        raise InputError(f"{error.cause} Give --surrogate the file from: {export}") from error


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
