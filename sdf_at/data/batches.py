"""One process's share of each batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from sdf_at._core.errors import InputError
from sdf_at.data.augmentation import crop_and_flip, draw_augmentations
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import as_floats

Batch = tuple[Tensor, Tensor]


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
        return _read(self.dataset, self._indices, self._share)


@dataclass(eq=False)
class TrainingBatches:
    """Order and augmentation depend on the seed and epoch alone, not on the number of processes.

    Each `batch_size` images are cut into `accumulation` parts for each process. What does not
    fill a last batch is left out of that epoch.
    """

    dataset: ImageSet
    batch_size: int
    accumulation: int
    share: Share
    crop_padding: int
    flip: bool
    epoch_seed: Callable[[], int]

    def __len__(self) -> int:
        return len(self.dataset) // self.batch_size * self.accumulation

    def __iter__(self) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(self.epoch_seed())
        order = torch.randperm(len(self.dataset), generator=generator)
        draws = draw_augmentations(len(order), self.crop_padding, self.flip, generator)
        whole_batches = order[: len(order) // self.batch_size * self.batch_size]
        own = whole_batches.view(len(self), self.share.processes, -1)[:, self.share.rank].unbind()
        for indices, (images, labels) in zip(
            own, _read(self.dataset, own, self.share), strict=True
        ):
            if self.crop_padding or self.flip:
                yield crop_and_flip(images, draws[indices], self.crop_padding), labels
            else:
                yield images, labels


def _read(dataset: ImageSet, batches: Sequence[Tensor], share: Share) -> Iterator[Batch]:
    loader = DataLoader(
        _ByBatch(dataset, batches),
        batch_size=None,
        num_workers=0 if isinstance(dataset.pixels, Tensor) else share.workers,
        generator=torch.Generator(),  # Or it would draw from the global one.
    )
    for item in loader:
        if isinstance(item, InputError):
            raise item
        pixels, labels = (part.to(share.device, non_blocking=True) for part in item)
        yield as_floats(pixels), labels


class _ByBatch(Dataset[Batch | InputError]):
    def __init__(self, images: ImageSet, batches: Sequence[Tensor]) -> None:
        self._images, self._batches = images, batches

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> Batch | InputError:
        try:
            return self._images.stored(self._batches[index])
        except InputError as error:
            return error  # Raised in a worker, it would come back wrapped in a traceback.
