"""One process's part of each batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from sdf_at.data.augmentation import CutMix, ResizedCrop, crop_and_flip, draw_augmentations
from sdf_at.data.extra import ExtraImages
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import as_floats
from sdf_at.data.rand_augment import rand_augment
from sdf_at.data.reading import Batch, BatchReader, Source

_SEEDS = 2**32


class IndexedBatch(tuple[Tensor, Tensor]):
    """Images and labels, which also know where in the training set they are from.

    Attributes:
        indices: On the host: each image's index in the training set. Extra images follow the real.
    """

    indices: Tensor

    @classmethod
    def of(cls, images: Tensor, labels: Tensor, indices: Tensor) -> Self:
        batch = cls((images, labels))
        batch.indices = indices
        return batch

    def to(self, device: torch.device) -> Self:
        """Without this, Lightning would rebuild the tuple on the device, and lose `indices`."""
        return self.of(self[0].to(device), self[1].to(device), self.indices)


@dataclass(frozen=True)
class Share:
    """Which process this is, and how it reads."""

    rank: int
    processes: int
    device: torch.device
    workers: int


class EvaluationBatches:
    """Each image once, in order. A process's last batch may be empty: none is padded."""

    def __init__(self, dataset: ImageSet, batch_size: int, share: Share) -> None:
        self.dataset = dataset
        workers = share.workers if dataset.needs_converting else 0
        self.reader = BatchReader(Source(dataset), share.device, workers)
        batches = torch.arange(len(dataset)).split(batch_size)
        self._requests = [batch[None, share.rank :: share.processes] for batch in batches]

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Batch]:
        return ((as_floats(pixels), labels) for pixels, labels in self.reader.read(self._requests))


@dataclass(eq=False)
class TrainingBatches:
    """Order and augmentation depend on the seed and epoch alone, not on the number of processes.

    Each `batch_size` images are cut into `accumulation` parts for each process. What does not
    fill a last batch is left out of that epoch. `extra_count` images of each batch are `extra`
    ones, in place of real ones, so an epoch has as many batches with them as without.
    """

    dataset: ImageSet
    batch_size: int
    accumulation: int
    share: Share
    crop_padding: int
    flip: bool
    epoch_seed: Callable[[], int]
    resized_crop: ResizedCrop | None = None
    rand_augment: int = 0
    cutmix: CutMix | None = None
    extra: ExtraImages | None = None
    extra_count: int = 0
    balance: bool = False

    def __len__(self) -> int:
        return self._steps * self.accumulation

    @property
    def index_count(self) -> int:
        """Every index of an `IndexedBatch` is below this."""
        return len(self.dataset) + len(self.extra or ())

    @property
    def _steps(self) -> int:
        return len(self.dataset) // self.batch_size

    @property
    def needs_workers(self) -> bool:
        is_held = isinstance(self.dataset.pixels, Tensor) and not self.dataset.needs_converting
        return not is_held or self.extra is not None or self.resized_crop is not None

    @cached_property
    def reader(self) -> BatchReader:
        workers = self.share.workers if self.needs_workers else 0
        source = Source(self.dataset, self.extra, self.resized_crop)
        return BatchReader(source, self.share.device, workers)

    def __iter__(self) -> Iterator[IndexedBatch]:
        generator = torch.Generator().manual_seed(self.epoch_seed())
        indices, draws, seeds = self._plan(generator)
        step_seeds = torch.randint(_SEEDS, (self._steps,), generator=generator).tolist()
        own = self._own_places()
        batches = self.reader.read(torch.stack([indices[own], seeds[own]], 1).unbind())
        for number, (places, (pixels, labels)) in enumerate(zip(own, batches, strict=True)):
            if self.rand_augment:
                pixels = rand_augment(pixels, seeds[places], self.rand_augment)
            if self.crop_padding or self.flip:
                pixels = crop_and_flip(pixels, draws[places], self.crop_padding)
            images = as_floats(pixels)
            if self.cutmix is not None:
                seed = step_seeds[number // self.accumulation]
                images, labels = self.cutmix.mix(images, labels, seed)
            yield IndexedBatch.of(images, labels, indices[places[-len(images) :]])

    def _plan(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """For each place in the epoch: its image's index, its crop and flip, and its seed.

        Stored runs resume on these draws, so anything new is drawn after them.
        """
        order = torch.randperm(len(self.dataset), generator=generator)
        draws = draw_augmentations(len(order), self.crop_padding, self.flip, generator)
        indices = order[: self._steps * self.batch_size]
        draws, seeds = draws[indices], torch.randint(_SEEDS, indices.shape, generator=generator)
        if self.balance:  # An image that comes again gets another crop, as those go by place.
            indices = self._balanced(len(indices), generator)
        if self.extra is not None:
            # Evenly spaced, so that every process's part has the same mix.
            so_far = torch.arange(self.batch_size + 1) * self.extra_count // self.batch_size
            drawn = self.extra.draw(self._steps * self.extra_count, generator)
            indices[so_far.diff().bool().repeat(self._steps)] = len(self.dataset) + drawn.rows
        return indices, draws, seeds

    def _balanced(self, count: int, generator: torch.Generator) -> Tensor:
        """Each place gets a class at random, and then one of that class's images."""
        labels = self.dataset.labels[self.dataset.rows].cpu()
        sizes = labels.unique(return_counts=True)[1]
        classes = torch.randint(len(sizes), (count,), generator=generator)
        within = torch.randint(2**62, (count,), generator=generator) % sizes[classes]
        return labels.argsort(stable=True)[(sizes.cumsum(0) - sizes)[classes] + within]

    def _own_places(self) -> Tensor:
        """For CutMix, each part starts with the image before it in the whole batch."""
        whole = torch.arange(self._steps * self.batch_size).view(self._steps, self.batch_size)
        own, before = (
            places.reshape(len(self), self.share.processes, -1)[:, self.share.rank]
            for places in (whole, whole.roll(1, 1))
        )
        return own if self.cutmix is None else torch.cat([before[:, :1], own], 1)
