"""The LightningDataModule for every data source."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from lightning import LightningDataModule

from sdf_at._core.errors import InputError
from sdf_at.data.batches import EvaluationBatches, Share, TrainingBatches
from sdf_at.data.description import DataDescription
from sdf_at.data.holding_out import held_out, three_splits
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout
from sdf_at.data.readers.recognition import read_splits
from sdf_at.data.readers.standard_sets import DOWNLOADS, DatasetName

_MAX_BYTES_ON_DEVICE = 2**30


class ImageData(LightningDataModule):
    """Batches of pixels in [0, 1], with a validation split held out of the training set.

    Args:
        dataset: The data set to use where `root` is not given, or is an empty folder.
        root: Parquet or npz files, folders of images by class, or torchvision's folder.
        batch_size: Images in one optimiser step, over all devices and accumulated batches.
        validation: Images held out, from the end of the training set. By default a tenth, at
            most 5,000.
        train_samples: Train on only this many of the remaining images.
        crop_padding: Pad by this many pixels and crop at random.
        flip: Mirror half of the training images.
        image_size: Resize and crop to this side. By default, images keep their commonest size.
        workers: Decoding processes for each device, for sets too large to keep in memory.
    """

    def __init__(
        self,
        dataset: DatasetName = "cifar10",
        root: str | None = None,
        batch_size: int = 128,
        validation: int | None = None,
        train_samples: int | None = None,
        crop_padding: int = 4,
        flip: bool = True,
        image_size: int | None = None,
        workers: int = 4,
    ) -> None:
        super().__init__()
        for name, value, least in (
            ("batch_size", batch_size, 1),
            ("validation", validation, 1),
            ("train_samples", train_samples, 1),
            ("crop_padding", crop_padding, 0),
            ("image_size", image_size, 1),
            ("workers", workers, 0),
        ):
            if value is not None and value < least:
                raise InputError(f"data.{name} is {least} or more, not {value}.")
        self.dataset, self.root, self.batch_size = dataset, root, batch_size
        self.validation, self.train_samples = validation, train_samples
        self.crop_padding, self.flip, self.workers = crop_padding, flip, workers
        self._layout = Layout(size=(image_size, image_size) if image_size else None)
        self._seed = torch.initial_seed()
        self._placed: dict[str, ImageSet] = {}

    def for_model(
        self,
        size: int | None,
        crop_share: float,
        interpolation: str,
        fit: str = "crop",
        *,
        channels: int | None = None,
        class_names: list[str] | None = None,
    ) -> Self:
        """A copy that gives a pretrained model the images and labels that it expects.

        `image_size` wins over `size`.
        """
        sides = self._layout.size or ((size, size) if size else None)
        layout = Layout(sides, channels, crop_share, interpolation, fit)
        fitted = copy.copy(self)
        vars(fitted).update(_layout=layout, _model_classes=class_names, _placed={})
        for cached in ("_splits", "_sets"):
            vars(fitted).pop(cached, None)
        return fitted

    @cached_property
    def _splits(self) -> Splits:
        return read_splits(self.dataset, self.root, self._layout)

    @cached_property
    def _sets(self) -> dict[str, ImageSet]:
        sets = three_splits(self._splits, self.validation)
        if missing := {"train", "test"} - sets.keys():
            raise InputError(
                f"{self.root} has no {min(missing)} split. Training needs files or folders named "
                "train and test (or val), or one pool of images named neither."
            )
        return {**sets, "train": sets["train"].part(0, self.train_samples)}

    def describe(self) -> DataDescription:
        """This never waits for a download, so a standard set's class names come after `setup`."""
        layout = self._layout
        if self.root is None and self.dataset in DOWNLOADS and not self._placed:
            known = DOWNLOADS[self.dataset]
            kept = known.train_images - held_out(known.train_images, self.validation)
            shape = layout.applied_to(known.shape)
            return DataDescription(shape, known.classes, min(kept, self.train_samples or kept))
        train, splits = self._sets["train"], self._splits
        return DataDescription(
            shape=tuple(train[0][0].shape),
            classes=len(splits.class_names),
            train_images=len(train),
            class_names=splits.class_names,
            dataset=self.dataset if self.root is None else None,
            pool=len(splits.pool) if splits.pool else None,
            validation=self.validation,
            image_size=layout.size[0] if layout.size else None,
            crop_share=layout.crop_share,
            interpolation=layout.interpolation,
            fit=layout.fit,
            notes=splits.notes,
        )

    def setup(self, stage: str) -> None:
        """Decode the sets that fit, which also finds a corrupt image before training starts."""
        if self.trainer is not None:
            self._seed = self.trainer.strategy.broadcast(self._seed)
        for name, images in self._sets.items():
            if len(images) * images[0][0].numel() <= _MAX_BYTES_ON_DEVICE:
                images = (self._placed.get(name) or images.in_memory()).to(self._share().device)
            self._placed[name] = images

    def batch_size_for(self, parts: int) -> int:
        """The batch size, or less for a set that is smaller than one batch."""
        images = len(self._sets["train"])
        batch_size = self.batch_size if images >= self.batch_size else images // parts * parts
        if not batch_size or batch_size % parts:
            raise InputError(
                f"A batch of {min(self.batch_size, images)} images cannot be cut into {parts} "
                "equal parts (devices times accumulated batches). Change data.batch_size."
            )
        return batch_size

    def train_dataloader(self) -> TrainingBatches:
        images, share = self._placed["train"], self._share()
        accumulation = self.trainer.accumulate_grad_batches if self.trainer else 1
        batch_size = self.batch_size_for(share.processes * accumulation)
        return TrainingBatches(
            images, batch_size, accumulation, share, self.crop_padding, self.flip, self._epoch_seed
        )

    def val_dataloader(self) -> EvaluationBatches:
        return EvaluationBatches(self._placed["validation"], self.batch_size, self._share())

    def test_dataloader(self) -> EvaluationBatches:
        return EvaluationBatches(self._placed["test"], self.batch_size, self._share())

    def _epoch_seed(self) -> int:
        return hash((self._seed, self.trainer.current_epoch if self.trainer else 0)) % 2**32

    def _share(self) -> Share:
        share = Share(0, 1, torch.device("cpu"), self.workers)
        if self.trainer is None:
            return share
        rank, processes = self.trainer.global_rank, self.trainer.world_size
        return replace(
            share, rank=rank, processes=processes, device=self.trainer.strategy.root_device
        )
