"""The first images of any validation or test loader, by index."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from sdf_at.training.labels import classes_of


class Samples:
    """The data set is read directly, because a distributed sampler pads with repeats."""

    def __init__(self, loaders: Any, most: int) -> None:
        loader = _first_loader(loaders)
        dataset, collate = getattr(loader, "dataset", None), getattr(loader, "collate_fn", None)
        if dataset is None or isinstance(dataset, IterableDataset):
            pairs = (pair for batch in loader for pair in zip(*batch[:2], strict=True))
            dataset, collate = list(itertools.islice(pairs, most)), None
        self._dataset, self._collate = dataset, collate or default_collate
        self._count = min(len(dataset), most)

    def __len__(self) -> int:
        return self._count

    def batch(self, indices: Iterable[int]) -> tuple[Tensor, Tensor]:
        images, labels = self._collate([self._dataset[index] for index in indices])[:2]
        return images, classes_of(labels)


def _first_loader(loaders: Any) -> Any:
    if isinstance(loaders, Mapping):
        return next(iter(loaders.values()))
    return loaders[0] if isinstance(loaders, list | tuple) else loaders
