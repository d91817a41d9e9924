"""The images of RobustBench's protocol, and whether the data is known to be those."""

from dataclasses import dataclass, field, replace

import torch

from sdf_at._core.errors import InputError
from sdf_at._core.records import sha256_of
from sdf_at.data import ImageSet, Layout, Splits, read_splits
from sdf_at.data.fingerprints import hashes_of
from sdf_at.data.readers.robustbench_imagenet import read_robustbench_imagenet
from sdf_at.models import Card
from sdf_at.runs.evaluate.settings import Settings

IMAGES = {"cifar10": 10_000, "cifar100": 10_000, "imagenet": 5_000}
_CIFAR_SHAPE = (3, 32, 32)
# Of each test image's hash and label, in any order. The official files give it.
_CIFAR10_CHECKSUM = "46943880a1116735"


@dataclass(frozen=True)
class Benchmark:
    """`faults` say why the data cannot give an entry."""

    dataset: str
    faults: list[str] = field(default_factory=list)

    def limited(self, settings: Settings) -> Settings:
        samples = min(settings.samples, IMAGES[self.dataset])
        return replace(settings, dataset=self.dataset, samples=samples)


def read_benchmark(settings: Settings, card: Card, layout: Layout) -> tuple[Splits, Benchmark]:
    """The data set is the one that was named, or else the one that the data turns out to be."""
    if settings.root is not None and settings.dataset in (None, "imagenet"):
        resizing, notes = replace(layout, channels=3, exif_rotation=False, drops_alpha=True), []
        if layout.size is None:
            resizing = replace(
                resizing,
                size=(224, 224),
                crop_share=224 / 256,
                interpolation="bilinear",
                fit="crop",
            )
            notes = ["The model names no size, so photos are resized to 256 and cropped to 224."]
        if listed := read_robustbench_imagenet(settings.root, resizing, settings.samples):
            return replace(listed, notes=tuple(notes)), Benchmark("imagenet")
    if settings.dataset == "imagenet":
        raise InputError(
            "Give ImageNet's validation images as --data.root, under their own names, such as "
            "val/n01440764/ILSVRC2012_val_00000293.JPEG."
        )
    named = settings.dataset or card.dataset
    as_stored = replace(layout, size=None)
    splits = read_splits(named, settings.root, as_stored, settings.stated(None))
    images, classes = splits.test or splits.pool, len(splits.class_names)
    dataset = f"cifar{classes}"
    is_other = settings.dataset not in (None, dataset)
    if not images or images.shape != _CIFAR_SHAPE or dataset not in IMAGES or is_other:
        raise InputError(
            f"RobustBench's protocol is for the test images of {settings.dataset or 'CIFAR'}, or "
            f"for ImageNet's val folder, and {settings.root or named} is neither."
        )
    if settings.image_size not in (None, _CIFAR_SHAPE[-1]):
        raise InputError("--data.image_size would change the protocol: resize inside the model.")
    notes = list(splits.notes)
    if card.image_size not in (None, _CIFAR_SHAPE[-1]):
        notes.append(
            f"The protocol attacks images of 32 pixels, and this model is made for "
            f"{card.image_size}. Unless it resizes them inside itself, it will do badly."
        )
    if dataset == "cifar100":
        notes.append("Of CIFAR-100, only the numbers of images and classes were checked.")
    return replace(splits, notes=tuple(notes)), Benchmark(
        dataset, _faults(images, dataset, classes)
    )


def _faults(images: ImageSet, dataset: str, classes: int) -> list[str]:
    labels, whole = images.labels[images.rows], IMAGES[dataset]
    if labels.bincount().tolist() != [whole // classes] * classes:
        return [f"the data is not {dataset}'s {whole:,} test images, with as many of each class"]
    if dataset == "cifar10" and _checksum(images) != _CIFAR10_CHECKSUM:
        return ["the data's pixels or labels differ from CIFAR-10's, as those of a JPEG copy do"]
    return []


def _checksum(images: ImageSet) -> str:
    hashes, order = torch.from_numpy(hashes_of(images)).sort(stable=True)
    return sha256_of([hashes, images.labels[images.rows][order]])[:16]
