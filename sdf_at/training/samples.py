"""The first images of any loader, as its step would get them, by index."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, default_collate

from sdf_at.data import ImageSet, as_sequence, fixed_shuffle, is_ordered, seem_sorted
from sdf_at.data.sampling import drawn_from_stream
from sdf_at.training.indices import reads_by_index
from sdf_at.training.labels import classes_of
from sdf_at.training.streams import first_of_all_streams, listed_loaders

_IMAGES_TO_SHOW_ORDER = 64
_MOST_ROWS = 20_000_000  # A sampler may have no end.


class Samples:
    """They come through the loader's sampler and collate function, and the batch hooks.

    If those are ordered by class, a fixed draw from all over the data takes their place.
    Every process gets the same images, with none of the repeats that a distributed sampler pads
    with. The hooks are those of `source`: a Trainer's module and DataModule, or a DataModule's.
    """

    def __init__(self, loaders: Any, most: int, source: Trainer | LightningDataModule) -> None:
        loader, self._source = listed_loaders(loaders)[0], source
        self._dataset: Any = getattr(loader, "dataset", None)
        self._collate = getattr(loader, "collate_fn", None) or default_collate
        self._is_loaded, self._most = False, most
        with isolate_rng(include_cuda=False):  # A random sampler then draws alike everywhere.
            torch.default_generator.manual_seed(0)
            if isinstance(self._dataset, ImageSet) and not isinstance(loader, DataLoader):
                self._rows: Sequence[Any] = range(min(len(self._dataset), most))
                if self._rows and is_ordered(self._dataset.labels[self._dataset.rows], len(self)):
                    self._rows = fixed_shuffle(len(self._dataset))[:most].tolist()
            elif reads_by_index(loader):
                self._rows = list(itertools.islice(_rows_of(loader), most))
                if self._seem_sorted():
                    rows = list(itertools.islice(_rows_of(loader), _MOST_ROWS))
                    self._rows = [rows[place] for place in fixed_shuffle(len(rows))[:most].tolist()]
            else:
                batches = (self._through_hooks(batch)[:2] for batch in loader)
                pairs = (pair for x, y in batches for pair in zip(x, classes_of(y), strict=True))
                self._rows, self._is_loaded = drawn_from_stream(pairs, most), True
                if isinstance(source, Trainer):
                    self._rows = first_of_all_streams(self._rows, most)

    def _seem_sorted(self) -> bool:
        first = range(min(len(self), _IMAGES_TO_SHOW_ORDER))
        return bool(first) and seem_sorted(self.batch(first)[1].cpu())

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def rows(self) -> Tensor:
        """Their indices in the data set, or else their places."""
        if isinstance(self._dataset, ImageSet) and not self._is_loaded:
            return self._dataset.rows[list(self._rows)]
        are_indices = all(isinstance(row, int) for row in self._rows)
        return torch.tensor(self._rows) if are_indices else torch.arange(len(self))

    @property
    def available(self) -> int | None:
        """How many the loader has, if that is known."""
        if len(self) < self._most:
            return len(self)
        return len(self._dataset) if isinstance(self._dataset, ImageSet) else None

    def batch(self, places: Iterable[Any]) -> tuple[Tensor, Tensor]:
        rows = [self._rows[place] for place in places]
        if self._is_loaded:
            images, labels = default_collate(rows)
        else:
            with isolate_rng(include_cuda=False):
                read_many = getattr(self._dataset, "__getitems__", None)
                items = read_many(rows) if read_many else [self._dataset[row] for row in rows]
                images, labels = self._through_hooks(self._collate(items))[:2]
        return images, classes_of(labels)

    def _through_hooks(self, batch: Any) -> Any:
        if isinstance(source := self._source, Trainer):
            batch = source.lightning_module._on_before_batch_transfer(batch)  # noqa: SLF001
            return as_sequence(source.strategy.batch_to_device(batch))
        batch = source.on_before_batch_transfer(batch, 0)
        batch = source.transfer_batch_to_device(batch, torch.device("cpu"), 0)
        return as_sequence(source.on_after_batch_transfer(batch, 0))


def _rows_of(loader: DataLoader[Any]) -> Iterable[Any]:
    batches: Any = loader.batch_sampler
    sampler: Any = getattr(batches, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return itertools.chain.from_iterable(batches)
    # Lightning distributes a user's own sampler by making it the data set of one of these.
    whole: Any = sampler.dataset
    return getattr(whole, "_sampler", range(len(whole)))
