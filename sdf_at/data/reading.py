"""Read batches of stored pixels, in workers that stay from one epoch to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from sdf_at._core.errors import InputError
from sdf_at.data.augmentation import ResizedCrop
from sdf_at.data.extra import ExtraImages
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import as_floats
from sdf_at.data.transfer import to_device

Batch = tuple[Tensor, Tensor]


class BatchReader:
    def __init__(self, source: "Source", device: torch.device, workers: int) -> None:
        self.workers, self._source, self._device = workers, source, device
        self._idle: list[DataLoader[Any]] = []

    def read(self, requests: Sequence[Tensor]) -> Iterator[Batch]:
        """Each request has a row of indices and, if images are cropped, a row of their seeds.

        A second reading at the same time gets workers of its own.
        """
        idle = self._idle
        loader: Any = idle.pop() if idle else self._new_loader()
        # As arrays, since each tensor that goes to a worker takes a file of shared memory.
        loader.sampler[:] = [request.numpy() for request in requests]
        try:
            for item in loader:
                if isinstance(item, InputError):
                    raise item
                yield to_device(item[0], self._device), to_device(item[1], self._device)
        finally:
            idle[:] = [loader]

    def stop_workers(self) -> None:
        self._idle = []

    def _new_loader(self) -> DataLoader[Any]:
        return DataLoader(
            self._source,
            batch_size=None,
            sampler=[],
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            generator=torch.Generator(),  # Or it would draw from the global one.
        )


@dataclass(frozen=True)
class Source(Dataset[Batch | InputError]):
    """Extra images are numbered after the real ones."""

    real: ImageSet
    extra: ExtraImages | None = None
    crop: ResizedCrop | None = None

    def __getitem__(self, request: Any) -> Batch | InputError:
        try:
            return self._read(torch.from_numpy(request[0]), torch.from_numpy(request[-1]))
        except InputError as error:
            return error  # Raised in a worker, it would come back wrapped in a traceback.

    def _read(self, indices: Tensor, seeds: Tensor) -> Batch:
        if self.extra is None:
            return self._read_from(self.real, indices, seeds)
        is_extra = indices >= len(self.real)
        rows = indices[is_extra] - len(self.real)
        extra = ImageSet(self.extra.pixels, self.extra.labels, rows, self.extra.layout)
        sources = (
            (self.real, indices[~is_extra], seeds[~is_extra]),
            (extra, torch.arange(len(rows)), seeds[is_extra]),
        )
        parts = [self._read_from(*source) for source in sources if len(source[1])]
        pixels, labels = zip(*parts, strict=True)
        if len({part.dtype for part in pixels}) > 1:
            pixels = tuple(map(as_floats, pixels))
        back_in_place = is_extra.argsort(stable=True).argsort()
        return torch.cat(pixels).index_select(0, back_in_place), torch.cat(labels)[back_in_place]

    def _read_from(self, images: ImageSet, indices: Tensor, seeds: Tensor) -> Batch:
        if self.crop is None:
            return images.stored(indices)
        return self.crop.read(images, indices, seeds)
