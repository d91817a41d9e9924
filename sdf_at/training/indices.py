"""Find out which of the training set's images are in each batch, for `context.indices`."""

import copy
from collections import deque
from collections.abc import Iterator, Sized
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset


class _RecordingSampler:
    """Batches arrive in the order in which the batch sampler drew them."""

    def __init__(self, batches: Any) -> None:
        self.batches, self.drawn = batches, deque[Any]()
        self.sampler = getattr(batches, "sampler", None)  # Lightning tells it of each new epoch.
        self.are_in_batch: bool | None = None  # Looking waits for the device, so it is done once.

    def __iter__(self) -> Iterator[Any]:
        self.drawn.clear()
        for batch in self.batches:
            self.drawn.append(batch)
            yield batch

    def __len__(self) -> int:
        return len(self.batches)


def record_indices(trainer: Trainer) -> None:
    """Have the Trainer read a copy of the user's loader, which notes what its sampler draws."""
    loader: Any = trainer.train_dataloader
    if not reads_by_index(loader) or not loader.in_order:
        return
    if not isinstance(loader.batch_sampler, _RecordingSampler):
        recording = copy.copy(loader)
        vars(recording).update(
            batch_sampler=_RecordingSampler(loader.batch_sampler), _iterator=None
        )
        loop: Any = trainer.fit_loop  # Lightning has no public way to change its loader.
        loop._combined_loader.flattened = [recording]  # noqa: SLF001
        with isolate_rng(include_cuda=False):
            iter(loop._data_fetcher)  # noqa: SLF001


def indices_of(loader: Any, batch: Any) -> tuple[Tensor | None, int | None]:
    """The batch's indices, and how many there can be. Call it once for each batch, in order.

    Our own loader gives them. A user's gives them as a batch's third part, or by its sampler.
    """
    if isinstance(own := getattr(batch, "indices", None), Tensor):
        return own, loader.index_count
    sampler, dataset = getattr(loader, "batch_sampler", None), getattr(loader, "dataset", None)
    indices = batch[2].long() if len(batch) > 2 and _are_whole_numbers(batch[2]) else None
    if isinstance(sampler, _RecordingSampler):
        drawn = sampler.drawn.popleft()
        if sampler.are_in_batch is None:  # A second label's values would not all differ.
            sampler.are_in_batch = indices is not None and len(indices.unique()) == len(drawn)
        if not sampler.are_in_batch:
            is_one_each = len(drawn) == len(batch[0]) and hasattr(drawn[0], "__index__")
            indices = torch.tensor([int(index) for index in drawn]) if is_one_each else None
            return indices, len(loader.dataset)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    return indices, len(dataset) if isinstance(dataset, Sized) else None


def _are_whole_numbers(part: Any) -> bool:
    return isinstance(part, Tensor) and not part.is_floating_point() and part.ndim == 1


def reads_by_index(loader: Any) -> bool:
    """Whether its batches are just those items of its data set that its batch sampler names."""
    is_plain = type(loader).__iter__ is DataLoader.__iter__ and loader.batch_sampler is not None
    return is_plain and not isinstance(loader.dataset, IterableDataset)
