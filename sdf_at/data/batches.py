"""One process's share of each batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from sdf_at._core.errors import InputError
from sdf_at.data.augmentation import CutMix, EachImage, crop_and_flip, draw_augmentations
from sdf_at.data.extra import ExtraImages
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import as_floats
from sdf_at.data.transfer import to_device

Batch = tuple[Tensor, Tensor]

_SEEDS = 2**32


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
        self._share = share
        batches = torch.arange(len(dataset)).split(batch_size)
        self._indices = [batch[share.rank :: share.processes] for batch in batches]

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Batch]:
        return _read(self.dataset.stored, self._indices, self._share, self.dataset.needs_converting)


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
    each_image: EachImage | None = None
    cutmix: CutMix | None = None
    extra: ExtraImages | None = None
    extra_count: int = 0

    def __len__(self) -> int:
        return self._steps * self.accumulation

    @property
    def _steps(self) -> int:
        return len(self.dataset) // self.batch_size

    def __iter__(self) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(self.epoch_seed())
        epoch, draws = self._plan(generator)
        step_seeds = torch.randint(_SEEDS, (self._steps,), generator=generator).tolist()
        own = self._own_places()
        batches = _read(epoch.read, own, self.share, epoch.is_slow)
        for number, (places, (images, labels)) in enumerate(zip(own, batches, strict=True)):
            if self.crop_padding or self.flip:
                images = crop_and_flip(images, draws[places], self.crop_padding)
            if self.cutmix is None:
                yield images, labels
            else:
                yield self.cutmix.mix(images, labels, step_seeds[number // self.accumulation])

    def _plan(self, generator: torch.Generator) -> tuple["_Epoch", Tensor]:
        """The epoch, and each place's crop and flip.

        Stored runs resume on these draws, so anything new is drawn after them.
        """
        order = torch.randperm(len(self.dataset), generator=generator)
        draws = draw_augmentations(len(order), self.crop_padding, self.flip, generator)
        places = self._steps * self.batch_size
        seeds = torch.randint(_SEEDS, (places,), generator=generator)
        # Evenly spaced, so that every process's part has the same mix.
        so_far = torch.arange(self.batch_size + 1) * self.extra_count // self.batch_size
        is_extra = so_far.diff().bool().repeat(self._steps)
        indices, extra_places = order[:places].clone(), self._steps * self.extra_count
        draws, extra = draws[indices], None
        if self.extra is not None:
            extra = self.extra.draw(extra_places, generator)
            indices[is_extra] = torch.arange(extra_places)
        return _Epoch(self.dataset, extra, is_extra, indices, seeds, self.each_image), draws

    def _own_places(self) -> Sequence[Tensor]:
        """For CutMix, each part starts with the image before it in the whole batch."""
        whole = torch.arange(self._steps * self.batch_size).view(self._steps, self.batch_size)
        own, before = (
            places.reshape(len(self), self.share.processes, -1)[:, self.share.rank]
            for places in (whole, whole.roll(1, 1))
        )
        return (own if self.cutmix is None else torch.cat([before[:, :1], own], 1)).unbind()


@dataclass(frozen=True)
class _Epoch:
    """For each place in an epoch: which set its image is from, its index there, and its seed."""

    real: ImageSet
    extra: ImageSet | None
    is_extra: Tensor
    indices: Tensor
    seeds: Tensor
    each_image: EachImage | None

    @property
    def is_slow(self) -> bool:
        sets = filter(None, (self.real, self.extra))
        return self.each_image is not None or any(images.needs_converting for images in sets)

    def read(self, places: Tensor) -> Batch:
        if self.extra is None:
            return self._read_from(self.real, places)
        is_extra = self.is_extra[places]
        sources = ((self.real, places[~is_extra]), (self.extra, places[is_extra]))
        parts = [self._read_from(images, own) for images, own in sources if len(own)]
        pixels, labels = zip(*parts, strict=True)
        if len({part.dtype for part in pixels}) > 1:
            pixels = tuple(map(as_floats, pixels))
        back_in_place = is_extra.argsort(stable=True).argsort()
        return torch.cat(pixels).index_select(0, back_in_place), torch.cat(labels)[back_in_place]

    def _read_from(self, images: ImageSet, places: Tensor) -> Batch:
        if self.each_image is None:
            return images.stored(self.indices[places])
        return self.each_image.read(images, self.indices[places], self.seeds[places])


def _read(
    read: Callable[[Tensor], Batch], batches: Sequence[Tensor], share: Share, is_slow: bool
) -> Iterator[Batch]:
    loader = DataLoader(
        _ByBatch(read, batches),
        batch_size=None,
        num_workers=share.workers if is_slow else 0,
        generator=torch.Generator(),  # Or it would draw from the global one.
    )
    for item in loader:
        if isinstance(item, InputError):
            raise item
        pixels, labels = (to_device(part, share.device) for part in item)
        yield as_floats(pixels), labels


class _ByBatch(Dataset[Batch | InputError]):
    def __init__(self, read: Callable[[Tensor], Batch], batches: Sequence[Tensor]) -> None:
        self._read, self._batches = read, batches

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> Batch | InputError:
        try:
            return self._read(self._batches[index])
        except InputError as error:
            return error  # Raised in a worker, it would come back wrapped in a traceback.
