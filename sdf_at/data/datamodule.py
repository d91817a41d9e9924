"""The LightningDataModule for every data source."""

import copy
import math
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import rank_zero_warn

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.augmentation import CutMix, ResizedCrop
from sdf_at.data.batches import EvaluationBatches, Share, TrainingBatches
from sdf_at.data.class_order import ClassMatch, match_for_training
from sdf_at.data.description import DataDescription
from sdf_at.data.extra import ExtraImages
from sdf_at.data.fingerprints import (
    HashedSet,
    fingerprint_of,
    overlap_notes,
    spread_rows,
    training_hashes,
)
from sdf_at.data.holding_out import held_out, splits_to_cut, three_splits
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.layout import Layout
from sdf_at.data.rand_augment import MAX_MAGNITUDE
from sdf_at.data.readers.recognition import read_splits
from sdf_at.data.readers.standard_sets import DOWNLOADS, STANDARD_TESTS, DatasetName
from sdf_at.data.resuming import change_notes, resumed_splits
from sdf_at.data.seen import held_out_by_the_source, is_like, is_published, without
from sdf_at.data.stated import Stated, TrainedOn

# What `true` stands for. The first three are torchvision's defaults.
_CUTMIX_ALPHA, _LEAST_CROP_AREA, _MAGNITUDE = 1.0, 0.08, 9
_EXTRA_SHARE = 0.7


class ImageData(LightningDataModule):
    """Batches of pixels in [0, 1], with a validation split beside the training and test splits.

    Args:
        dataset: The data set to use where `root` is not given, or is an empty folder.
        root: Parquet, npz, npy, idx or .mat files, image folders, a table of pictures' labels, or
            torchvision's folder.
        batch_size: Images in one optimiser step, over all devices and accumulated batches.
        validation: Images held out of the training set. By default the data's own validation
            split is used, or else a tenth, up to about 5,000.
        train_samples: Train on only this many of the remaining images.
        crop_padding: Pad by this many pixels and crop at random.
        flip: Mirror half of the training images.
        image_size: Resize and crop to this side. By default, images keep their usual size.
        workers: Processes for each device that decode, resize or augment single images.
        own_validation: Use the data's validation split, if it has a test split as well.
        random_resized_crop: Crop at least this share of the area, and resize. True is 0.08.
        rand_augment: RandAugment's magnitude, from 1 to 30. True is 9.
        cutmix: CutMix's alpha. True is 1. Training labels then have a column for each class.
        extra: Extra or generated training images: a file, or a folder of them.
        extra_share: The share of each batch that is extra images. By default 0.7.
        label_column: A table's column of labels, or its one-hot columns with commas between
            them. `folders` takes the class folders instead.
        scale: The stored value that stands for white, such as 4095 for 12-bit pictures.
        channels: Make all images grey (1) or colour (3), or keep their alpha as well (4).
        classes: The classes' names, in the order of the model's outputs.
        assume_unseen: Validate on images that the source of a fine-tune may have been trained on.
        balance: Draw the classes evenly, so that a rare class's images come more often.
        test: The fraction of a pool of images that is held out for testing. By default a tenth.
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
        own_validation: bool = True,
        random_resized_crop: bool | float = False,
        rand_augment: bool | int = False,
        cutmix: bool | float = False,
        extra: str | None = None,
        extra_share: float | None = None,
        label_column: str | None = None,
        scale: float | None = None,
        channels: int | None = None,
        classes: list[str | int] | None = None,
        assume_unseen: bool = False,
        balance: bool = False,
        test: float | None = None,
    ) -> None:
        super().__init__()
        for name, value, least, most in (
            ("batch_size", batch_size, 1, math.inf),
            ("validation", validation, 1, math.inf),
            ("train_samples", train_samples, 1, math.inf),
            ("crop_padding", crop_padding, 0, math.inf),
            ("workers", workers, 0, math.inf),
            ("random_resized_crop", random_resized_crop, 0, 1),
            ("rand_augment", rand_augment, 0, MAX_MAGNITUDE),
            ("cutmix", cutmix, 0, math.inf),
            ("extra_share", extra_share, 0, 1),
        ):
            if value is not None and not (least <= value <= most and value != math.inf):
                allowed = f"{least} or more" if most == math.inf else f"from {least} to {most}"
                raise InputError(f"data.{name} is {allowed}, not {value}.")
        self.dataset, self.root, self.batch_size = dataset, root, batch_size
        self.validation, self.train_samples = validation, train_samples
        self.crop_padding, self.flip, self.workers = crop_padding, flip, workers
        self.own_validation, self.extra, self.label_column = own_validation, extra, label_column
        self.balance = balance
        self.extra_share = (
            _EXTRA_SHARE if extra is not None and extra_share is None else extra_share
        )
        self.cutmix = _CUTMIX_ALPHA if cutmix is True else cutmix
        least_area = _LEAST_CROP_AREA if random_resized_crop is True else random_resized_crop
        self._crop = ResizedCrop(least_area) if least_area else None
        self.rand_augment = rand_augment
        self._layout = Layout(size=(image_size, image_size) if image_size else None)
        self._model_classes: list[str] | None = None
        self.stated = Stated(
            label_column=label_column,
            classes=None if classes is None else [str(name) for name in classes],
            scale=scale,
            channels=channels,
            image_size=image_size,
            own_validation=own_validation and validation is None,
            assume_unseen=assume_unseen,
            test=test,
        )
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
        card: TrainedOn | None = None,
        resumes: bool = False,
    ) -> Self:
        """A copy that gives a pretrained model the images and labels that it expects.

        `image_size` wins over `size`. A run that `resumes` keeps the splits on its `card`.
        """
        sides = self._layout.size or ((size, size) if size else None)
        layout = Layout(sides, channels, crop_share, interpolation, fit)
        fitted = copy.copy(self)
        vars(fitted).update(_layout=layout, _model_classes=class_names)
        fitted._read_again(card, resumes)  # noqa: SLF001
        return fitted

    def with_batches(
        self, batch_size: int, crop_padding: int, flip: bool, rand_augment: bool | int
    ) -> Self:
        """A copy that makes other batches of the images that have been read."""
        changed = copy.copy(self)
        changed.batch_size, changed.crop_padding, changed.flip = batch_size, crop_padding, flip
        changed.rand_augment = rand_augment
        return changed

    @property
    def _magnitude(self) -> int:
        return _MAGNITUDE if self.rand_augment is True else int(self.rand_augment or 0)

    def _read_again(self, card: TrainedOn | None, resumes: bool) -> None:
        self.stated = replace(self.stated, card=card, purpose="resume" if resumes else "training")
        self._placed = {}
        for cached in ("_splits", "_match", "_sets", "_extra", "_hashed"):
            vars(self).pop(cached, None)

    @property
    def _resumes(self) -> bool:
        return self.stated.purpose == "resume"

    @cached_property
    def _splits(self) -> Splits:
        layout, card = self._layout, self.stated.card
        if self._resumes and card and card.data and card.data.shape and layout.size is None:
            # One more photo may change the usual size.
            layout = replace(layout, size=(card.data.shape[1], card.data.shape[2]))
        splits = read_splits(self.dataset, self.root, layout, self.stated)
        if not splits.is_labelled:
            raise InputError(f"{self.root} is one picture. Training needs a set of labelled ones.")
        return splits

    @cached_property
    def _match(self) -> ClassMatch | None:
        used = sorted({index for images in self._splits.all for index in images.classes()})
        names, given = self._splits.class_names, self.stated.classes
        return match_for_training(names, used, self._model_classes or [], given)

    @property
    def _class_names(self) -> list[str]:
        return self._match.names if self._match else self._splits.class_names

    @cached_property
    def _sets(self) -> dict[str, ImageSet]:
        if self.stated.test and not self._splits.pool:
            raise InputError("data.test is for one pool of images, and this data has splits.")
        sets = three_splits(self._splits, self.validation, self.own_validation, self.stated.test)
        if missing := {"train", "test"} - sets.keys():
            cause = (
                f"{self.root} has no labelled {min(missing)} split. Training needs files or "
                "folders named train and test (or val), or one pool of images named neither. To "
                "make a pool of one split's pictures, give their folder or table as --data.root."
            )
            raise InputError(" ".join([cause, *self._splits.notes]))
        sets["train"].check_batch_size(min(self.batch_size, len(sets["train"])))
        keep_held_out = resumed_splits if self._resumes else held_out_by_the_source
        sets = keep_held_out(sets, self._cut, self._splits, self.stated, self.validation)
        if match := self._match:
            sets = {name: match.relabel(images) for name, images in sets.items()}
        return {**sets, "train": self._trained_part(sets["train"])}

    def _trained_part(self, train: ImageSet) -> ImageSet:
        if self._splits.cuts_by_position:
            return train.part(0, self.train_samples)
        return train.sample(self.train_samples)

    @property
    def _cut(self) -> list[str]:
        return splits_to_cut(self._splits, self.validation, self.own_validation)

    @cached_property
    def _extra(self) -> ExtraImages | None:
        if self.extra is None and self.extra_share:
            raise InputError(
                f"data.extra_share is {self.extra_share}, but there is no extra data. Name its "
                "file or folder with --data.extra, or set the share to 0."
            )
        if self.extra is None or not self.extra_share:
            return None
        places = {Path(path).expanduser().resolve() for path in (self.extra, self.root) if path}
        if self.root and self.extra and len(places) == 1:
            raise InputError("data.extra is data.root, so held-out images would be trained on.")
        train, names = self._sets["train"], self._splits.class_names
        return ExtraImages.read(self.extra, train, names, self._match, self.stated).seekable()

    @property
    def _awaits_download(self) -> bool:
        return self.root is None and self.dataset in DOWNLOADS and not self._placed

    def is_standard_set(self, name: str) -> bool:
        """By its name, or for a copy by its numbers of images and classes."""
        return self.dataset == name if self.root is None else is_like(self._splits, name)

    def describe(self) -> DataDescription:
        """This never waits for a download, so a standard set's class names come after `setup`."""
        layout = self._layout
        if self._awaits_download:
            known = DOWNLOADS[self.dataset]
            kept = known.train_images - held_out(known.train_images, self.validation)
            shape = self.stated.applied_to(layout).applied_to(known.shape)
            return DataDescription(shape, known.classes, min(kept, self.train_samples or kept))
        train, splits = self._sets["train"], self._splits
        validation = len(self._sets["validation"]) if self._ignores_own_validation else None
        return DataDescription(
            shape=train.shape,
            classes=len(self._class_names),
            train_images=len(train),
            class_names=self._class_names,
            dataset=self.dataset if self.root is None else None,
            pool=len(splits.pool) if splits.pool else None,
            validation=self.validation or validation,
            test=self.stated.test,
            image_size=layout.size[0] if layout.size else None,
            crop_share=layout.crop_share,
            interpolation=layout.interpolation,
            fit=layout.fit,
            scale=train.layout.scale,
            notes=self._notes(),
        )

    @property
    def _ignores_own_validation(self) -> bool:
        return self._splits.validation is not None and not self.stated.own_validation

    def _notes(self) -> tuple[str, ...]:
        notes = list(self._splits.notes)
        if self._ignores_own_validation:
            cause = "data.validation is set" if self.validation else "data.own_validation is off"
            notes.append(
                f"The data's own validation split is not used, as {cause}. Instead, "
                f"{len(self._sets['validation']):,} training images are held out."
            )
        if self.extra is not None and not self.extra_share:
            notes.append("data.extra is not used, as data.extra_share is 0.")
        if self._placed and self._extra is not None:
            notes += self._extra.notes
        return tuple(notes)

    def setup(self, stage: str) -> None:
        """Decode the sets that fit, which also finds a corrupt image before training starts."""
        if self.trainer is not None:
            self._seed = self.trainer.strategy.broadcast(self._seed)
        # Batches that mix two sets, or are cropped image by image, are made on the host.
        is_made_on_host = self._extra is not None or self._crop is not None
        for name, images in self._sets.items():
            if name not in self._placed:
                crops = name == "train" and self._crop is not None
                is_held = images.fits_in_memory and not (crops and images.needs_converting)
                self._placed[name] = images.in_memory() if is_held else images.seekable()
            is_small = self._placed[name].fits_in_memory and not self._placed[name].needs_converting
            if is_small and not (name == "train" and is_made_on_host):
                self._placed[name] = self._placed[name].to(self._share().device)

    @cached_property
    def _hashed(self) -> dict[str, HashedSet]:
        sets = self._sets | self._placed
        hashed = {name: HashedSet.of(one, name in self._cut) for name, one in sets.items()}
        return hashed | ({"extra": self._extra.hashed()} if self._extra is not None else {})

    def fingerprint(self) -> tuple[DataFingerprint, list[str]]:
        """It comes with a note for any two splits that share images."""
        shape, by_position = self._sets["train"].shape, self._splits.cuts_by_position
        record = fingerprint_of(self._hashed, self._cut, shape, by_position)
        return record, overlap_notes(self._hashed, is_published(self._splits))

    def state_dict(self) -> dict[str, Any]:
        """What a card says of the data, for a resume in a Trainer of the user's own."""
        known = self.describe()
        facts = {
            name: getattr(known, name)
            for name in ("class_names", "dataset", "pool", "validation", "test", "scale")
        }
        return facts | {"data": asdict(self.fingerprint()[0])}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._resumes or self.trainer is None or self.trainer.state.fn != "fit":
            return
        then = SimpleNamespace(
            **{
                "scale": None,
                "test": None,
                **state_dict,
                "data": DataFingerprint(**state_dict["data"]),
            }
        )
        if then.data != self.fingerprint()[0]:
            self._read_again(then, resumes=True)
            self.setup("fit")
        self.stated = replace(self.stated, purpose="resume")
        for note in change_notes(then, self.fingerprint()[0], self._class_names):
            rank_zero_warn(note)

    def most_repeats(self) -> float:
        """How often an epoch shows each image of the rarest class."""
        if not self.balance:
            return 1.0
        train = self._sets["train"]
        sizes = train.labels[train.rows].unique(return_counts=True)[1].float()
        return float(sizes.mean() / sizes.min())

    def batch_size_for(self, parts: int) -> int:
        """The batch size, or less for a set that is smaller than one batch."""
        images = len(self._sets["train"])
        batch_size = self.batch_size if images >= self.batch_size else images // parts * parts
        if not batch_size or batch_size % parts:
            raise InputError(
                f"A batch of {min(self.batch_size, images)} images cannot be cut into {parts} "
                "equal parts (devices times accumulated batches). Change data.batch_size."
            )
        if self.extra_share and not round(self.extra_share * batch_size):
            raise InputError(
                f"A share of {self.extra_share} puts no extra image in a batch of {batch_size}. "
                "Raise data.extra_share or data.batch_size."
            )
        return batch_size

    def train_dataloader(self) -> TrainingBatches:
        if getattr(self.trainer, "ckpt_path", None) and not self._resumes:  # It is an older one.
            self.load_state_dict(self.state_dict() | {"data": {"by_position": True}})
        images, share = self._placed["train"], self._share()
        accumulation = self.trainer.accumulate_grad_batches if self.trainer else 1
        batch_size = self.batch_size_for(share.processes * accumulation)
        return TrainingBatches(
            images,
            batch_size,
            accumulation,
            share,
            self.crop_padding,
            self.flip,
            self._epoch_seed,
            self._crop,
            self._magnitude,
            CutMix(self.cutmix, len(self._class_names)) if self.cutmix else None,
            self._extra,
            round((self.extra_share or 0) * batch_size),
            self.balance,
        )

    def batches_to_time(self) -> TrainingBatches:
        """Training's batches. Blank images stand in for a set that may have to be downloaded."""
        if not self._awaits_download:
            self.setup("fit")
            return self.train_dataloader()
        count = min(self.batch_size, DOWNLOADS[self.dataset].train_images)
        pixels = torch.zeros(count, *self.describe().shape, dtype=torch.uint8)
        options = self.crop_padding, self.flip, self._epoch_seed, self._crop, self._magnitude
        blank = ImageSet(pixels, torch.zeros(count), torch.arange(count))
        return TrainingBatches(blank, count, 1, self._share(), *options)

    def held_out_counts(self) -> tuple[int, int]:
        """How many validation and test images there are. This never waits for a download."""
        if self._awaits_download:
            return held_out(DOWNLOADS[self.dataset].train_images, self.validation), STANDARD_TESTS
        return len(self._sets["validation"]), len(self._sets["test"])

    def _scored(self, split: str) -> ImageSet:
        """A held-out split without its copies of training images. Test images do not validate."""
        images, hashes = self._placed[split], self._hashed[split].hashes
        if split == "test" and is_published(self._splits):
            return images
        is_seen = np.zeros(len(images), bool)
        is_whole = len(hashes) == len(images)
        hashed = slice(None) if is_whole else spread_rows(len(images), images.shape).numpy()
        is_seen[hashed] = np.isin(hashes, training_hashes(self._hashed))
        if split == "validation" and not is_seen.all():
            is_test = np.zeros(len(images), bool)
            is_test[hashed] = np.isin(hashes, self._hashed["test"].hashes)
            if not (is_seen | is_test).all():
                is_seen |= is_test
            elif split not in self._cut and not self._resumes:
                raise NotStatedError(
                    "The validation images are test images, which must choose no checkpoint.",
                    {"hold out training images instead": {"data.own_validation": False}},
                )
        return without(images, is_seen, split) if is_seen.any() else images

    def val_dataloader(self) -> EvaluationBatches:
        return EvaluationBatches(self._scored("validation"), self.batch_size, self._share())

    def test_dataloader(self) -> EvaluationBatches:
        return EvaluationBatches(self._scored("test"), self.batch_size, self._share())

    def teardown(self, stage: str) -> None:
        """Idle workers would hold memory, and a signal that killed one would end the run."""
        for name in ("train_dataloader", "val_dataloaders", "test_dataloaders"):
            loader = getattr(self.trainer, name, None)
            if isinstance(loader, TrainingBatches | EvaluationBatches):
                loader.reader.stop_workers()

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
