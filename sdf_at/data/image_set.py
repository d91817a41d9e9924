"""Labelled images, whether they sit in memory or are read when asked for."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.utils.data import Dataset

from sdf_at._core.errors import InputError
from sdf_at.data.decoding import decode
from sdf_at.data.layout import Layout, as_floats, fit_batch
from sdf_at.data.sampling import fixed_shuffle, representative
from sdf_at.data.stores.base import CHUNK_IMAGES, Chunk, Store
from sdf_at.data.transfer import to_device

MAX_VALUES_IN_MEMORY = 2**30
_SIDE_WORTH_THREADS = 100


@dataclass(frozen=True)
class ImageSet(Dataset[tuple[Tensor, Tensor]]):
    """`rows` picks and orders this set's images from `pixels` and `labels`, which hold a file's.

    `pixels` is a store, or a (N, C, H, W) tensor of uint8 or of floats in [0, 1].
    """

    pixels: Tensor | Store
    labels: Tensor
    rows: Tensor
    layout: Layout = field(default_factory=Layout)

    @classmethod
    def of(cls, pixels: Tensor | Store, labels: Tensor, shuffled: bool = False) -> Self:
        """A file's images in its order, or shuffled in a fixed way if they are sorted by class.

        Otherwise the first N test images, or the last N training images, would be of one class.
        """
        rows = torch.arange(len(labels))
        runs = 1 + int((labels[1:] != labels[:-1]).count_nonzero())
        if shuffled or (runs < len(labels) and runs == len(labels.unique())):
            rows = fixed_shuffle(len(labels))
        return cls(pixels, labels.long(), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        images, labels = self.batch(torch.tensor([index]))
        return images[0], labels[0]

    @property
    def stored_shape(self) -> tuple[int, ...] | None:
        """Of one image before it is fitted to the layout, or None for encoded images."""
        return (
            tuple(self.pixels.shape[1:]) if isinstance(self.pixels, Tensor) else self.pixels.shape
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image in a batch. Encoded images have a layout with both size and channels."""
        return self.layout.applied_to(self.stored_shape or (3,))

    @property
    def needs_converting(self) -> bool:
        """Whether reading an image means decoding or resizing it, which is slow."""
        return self.stored_shape is None or self.stored_shape[1:] != self.shape[1:]

    @property
    def fits_in_memory(self) -> bool:
        return len(self) * math.prod(self.shape) <= MAX_VALUES_IN_MEMORY

    def part(self, start: int, stop: int | None = None) -> Self:
        return replace(self, rows=self.rows[start:stop])

    def sample(self, count: int | None) -> Self:
        """The first `count` images, or some from all over if those misrepresent the classes."""
        return replace(self, rows=self.rows[representative(self.labels[self.rows], count)])

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Float images in [0, 1], and their labels."""
        pixels, labels = self.stored(indices)
        return as_floats(pixels), labels

    def stored(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Like `batch`, but 8-bit pixels stay 8-bit."""
        rows = self.rows[to_device(indices, self.rows.device)]
        if isinstance(self.pixels, Tensor):
            return fit_batch(self.pixels[rows], self.layout), self.labels[rows].long()
        return self._read(self.pixels, rows), self.labels[rows].long()

    def at_full_size(self, indices: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each image's place in `indices`, and the image with its own size."""
        layout = replace(self.layout, size=None)
        if isinstance(self.pixels, Tensor):
            yield from enumerate(fit_batch(self.pixels[self.rows[indices]], layout))
            return
        for places, chunk in _scan(self.pixels, self.rows[indices]):
            if isinstance(chunk, Tensor):
                yield from zip(places.tolist(), fit_batch(chunk, layout), strict=True)
            else:
                images = (decode(item, layout) for item in chunk)
                yield from zip(places.tolist(), images, strict=True)

    def scan(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Places in this set and their images, a few at a time, in the order that is quickest."""
        if isinstance(self.pixels, Tensor):
            for places in torch.arange(len(self)).split(CHUNK_IMAGES):
                yield places, self.stored(places)[0]
        else:
            for places, chunk in _scan(self.pixels, self.rows):
                yield places, self._fitted(chunk)

    def _read(self, store: Store, rows: Tensor) -> Tensor:
        """In one pass over the store, and with no second copy of the pixels."""
        shape = (len(rows), *self.shape)
        if math.prod(shape) > MAX_VALUES_IN_MEMORY:
            raise InputError(
                f"A batch of shape {shape} has over {MAX_VALUES_IN_MEMORY:,} values, the limit. "
                "Lower the batch size, or set data.image_size."
            )
        pixels = torch.empty(shape, dtype=torch.uint8)
        for number, (places, chunk) in enumerate(_scan(store, rows)):
            images = self._fitted(chunk)
            if number == 0 and images.is_floating_point():
                pixels = images.new_empty(shape)
            if images.dtype != pixels.dtype:
                pixels, images = as_floats(pixels), as_floats(images)
            pixels.index_copy_(0, places, images)
        return pixels

    def _fitted(self, chunk: Chunk) -> Tensor:
        if isinstance(chunk, Tensor):
            return fit_batch(chunk, self.layout)
        if self.shape[1] < _SIDE_WORTH_THREADS:
            return torch.stack([decode(item, self.layout) for item in chunk])
        # Pillow lets go of the interpreter lock while it decodes, which pays on large photos.
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return torch.stack(list(pool.map(lambda item: decode(item, self.layout), chunk)))

    def in_memory(self) -> Self:
        """A copy that is read and decoded once."""
        return type(self)(*self.stored(torch.arange(len(self))), torch.arange(len(self)))

    def seekable(self) -> Self:
        """A copy that stays on disk, and reads any batch as fast as any other."""
        if isinstance(self.pixels, Tensor):
            return self
        return replace(self, pixels=self.pixels.seekable())

    def ready(self) -> Self:
        """A copy whose batches do not each unpack a compressed file from its start."""
        if isinstance(self.pixels, Tensor) or self.pixels.is_seekable:
            return self
        return self.in_memory() if self.fits_in_memory else self.seekable()

    def to(self, device: torch.device) -> Self:
        if not isinstance(self.pixels, Tensor):
            return self
        pixels, labels, rows = (part.to(device) for part in (self.pixels, self.labels, self.rows))
        return replace(self, pixels=pixels, labels=labels, rows=rows)


def _scan(store: Store, rows: Tensor) -> Iterator[tuple[Tensor, Chunk]]:
    """These rows' images in the store's order, with their places in `rows`."""
    ascending, places = rows.sort(stable=True)
    done = 0
    for chunk in store.scan(ascending.numpy()):
        for start in range(0, len(chunk), CHUNK_IMAGES):  # Resizing may make them much larger.
            piece = chunk[start : start + CHUNK_IMAGES]
            yield places[done : done + len(piece)], piece
            done += len(piece)


@dataclass(frozen=True)
class Splits:
    """What a reader finds. Images that are named as no split are a `pool`.

    Attributes:
        validation: The data's own, if it has a labelled test split as well.
        notes: What was guessed or noticed, in sentences for the user.
        tests_on_validation: `test` is the validation split, for want of a labelled test split.
        is_labelled: False for a single picture, whose label of 0 stands for none.
        cuts_by_position: Held-out images are the first and last, as for a card before format 3.
    """

    class_names: list[str]
    train: ImageSet | None = None
    test: ImageSet | None = None
    pool: ImageSet | None = None
    validation: ImageSet | None = None
    notes: tuple[str, ...] = ()
    tests_on_validation: bool = False
    is_labelled: bool = True
    cuts_by_position: bool = False

    @property
    def all(self) -> list[ImageSet]:
        return list(filter(None, (self.train, self.test, self.pool, self.validation)))
