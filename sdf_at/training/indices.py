"""Find out which of the training set's images are in each batch."""

import warnings
from collections import deque
from collections.abc import Iterator, Sized
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import Subset

from sdf_at.training.loaders import reads_by_index


class _RecordingSampler:
    """Stands in for a DataLoader's batch sampler. Batches arrive in the order that it drew them."""

    def __init__(self, batches: Any) -> None:
        self.batches, self.drawn = batches, deque[Any]()

    def __iter__(self) -> Iterator[Any]:
        self.drawn.clear()
        for batch in self.batches:
            self.drawn.append(batch)
            yield batch

    def __len__(self) -> int:
        return len(self.batches)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["batches"] if "batches" in vars(self) else object(), name)


class TrainingIndices:
    """Our own loader gives them. A user's gives them as a batch's third part, or by its sampler."""

    def __init__(self) -> None:
        self._loader: Any = None
        self._are_in_batch: bool | None = None

    def watch(self, trainer: Trainer) -> None:
        """Call this as an epoch starts."""
        loader: Any = trainer.train_dataloader
        if loader is self._loader:
            return
        self.release()
        self._loader = loader
        if reads_by_index(loader) and getattr(loader, "in_order", True):
            vars(loader).update(
                batch_sampler=_RecordingSampler(loader.batch_sampler), _iterator=None
            )
            with isolate_rng(include_cuda=False):  # Lightning has begun to read the loader.
                iter(trainer.fit_loop._data_fetcher or ())  # noqa: SLF001

    def release(self) -> None:
        if isinstance(sampler := getattr(self._loader, "batch_sampler", None), _RecordingSampler):
            vars(self._loader).update(batch_sampler=sampler.batches, _iterator=None)
        self._loader = None

    def of(self, batch: Any) -> Tensor | None:
        """Call this once for each batch, in order."""
        if isinstance(own := getattr(batch, "indices", None), Tensor):
            return own
        sampler = getattr(self._loader, "batch_sampler", None)
        drawn: Any = sampler.drawn.popleft() if isinstance(sampler, _RecordingSampler) else ()
        if self._are_in_batch is None:
            self._are_in_batch = len(batch) > 2 and _look_like_indices(batch[2], len(batch[0]))
            if self._are_in_batch:
                warnings.warn("A batch's third part is taken for context.indices.", stacklevel=1)
        if self._are_in_batch:
            return batch[2].long()
        are_whole = len(drawn) == len(batch[0]) and hasattr(drawn[0], "__index__")
        return torch.tensor([int(index) for index in drawn]) if are_whole else None

    @property
    def count(self) -> int | None:
        dataset = getattr(self._loader, "dataset", None)
        while self._are_in_batch and isinstance(dataset, Subset):
            dataset = dataset.dataset
        size = len(dataset) if isinstance(dataset, Sized) else None
        return getattr(self._loader, "index_count", size)


def _look_like_indices(part: Any, images: int) -> bool:
    """Whole numbers that all differ, as a second label's would not."""
    is_whole = isinstance(part, Tensor) and not part.is_floating_point() and part.shape == (images,)
    return is_whole and len(part.unique()) == images
