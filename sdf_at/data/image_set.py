"""Labelled images, whether they sit in memory or are read when asked for."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.utils.data import Dataset

from sdf_at.data.decoding import decode
from sdf_at.data.layout import Layout, as_floats, fit_batch
from sdf_at.data.sampling import fixed_shuffle, representative
from sdf_at.data.scale import as_pixels
from sdf_at.data.stores import CHUNK_IMAGES, Chunk, Store, StoredRows, check_limit
from sdf_at.data.transfer import to_device

MAX_VALUES = 2**30  # In memory at once.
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
        return len(self) * math.prod(self.shape) <= MAX_VALUES

    def classes(self) -> list[int]:
        """Those that have images here."""
        return self.labels[self.rows].unique().tolist()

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
        return replace(self, rows=rows)._read(), self.labels[rows].long()  # noqa: SLF001

    def at_full_size(self, indices: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each image's place in `indices`, and the image with its own size."""
        part = replace(self, rows=self.rows[indices], layout=replace(self.layout, size=None))
        for places, images in part._scan():  # noqa: SLF001
            yield from zip(places.tolist(), images, strict=True)

    def scan(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Places in this set and their images, a few at a time, in the order that is quickest."""
        for places, images in self._scan():
            yield places, images if isinstance(images, Tensor) else torch.stack(list(images))

    def _scan(self) -> Iterator[tuple[Tensor, Iterable[Tensor]]]:
        if isinstance(self.pixels, Tensor):
            for places in torch.arange(len(self)).split(CHUNK_IMAGES):
                yield places, self.stored(places)[0]
            return
        ascending, places = self.rows.sort(stable=True)
        for chunk in self.pixels.scan(ascending.numpy()):
            count = len(chunk.values if isinstance(chunk, StoredRows) else chunk)
            yield places[:count], self._fitted(chunk)
            places = places[count:]

    def _fitted(self, chunk: Chunk) -> Iterable[Tensor]:
        layout = self.layout
        if isinstance(chunk, StoredRows):
            return fit_batch(torch.from_numpy(as_pixels(*chunk, layout.scale)), layout, chunk.name)
        if layout.size is None or layout.size[0] < _SIDE_WORTH_THREADS:
            return (decode(item, layout) for item in chunk)
        # Pillow lets go of the interpreter lock while it decodes, which pays on large photos.
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return list(pool.map(lambda item: decode(item, layout), chunk))

    def _read(self) -> Tensor:
        """In one pass over the store, and with no second copy of the pixels."""
        self.check_batch_size(len(self))
        pixels = torch.empty((len(self), *self.shape), dtype=torch.uint8)
        for number, (places, images) in enumerate(self.scan()):
            if number == 0 and images.is_floating_point():
                pixels = images.new_empty(pixels.shape)
            if images.dtype != pixels.dtype:
                pixels, images = as_floats(pixels), as_floats(images)
            pixels.index_copy_(0, places, images)
        return pixels

    def check_batch_size(self, images: int) -> None:
        batch, cure = (images, *self.shape), "Lower --data.image_size, or the batch size."
        check_limit(f"A batch of shape {batch}", math.prod(batch), "values", MAX_VALUES, cure)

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


@dataclass(frozen=True)
class Splits:
    """What a reader finds. Images that are named as no split are a `pool`.

    Attributes:
        validation: The data's own, if it has a labelled test split as well.
        notes: What was noticed, in sentences for the user.
        tests_on_validation: `test` is the validation split, for want of a labelled test split.
        is_labelled: False for a single picture, whose label of 0 stands for none.
        cuts_by_position: Held-out images are the first and last, as for a card before format 3.
        dataset: The standard set's name, if it was read as one.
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
    dataset: str | None = None

    @property
    def all(self) -> list[ImageSet]:
        return list(filter(None, (self.train, self.test, self.pool, self.validation)))

    def with_layout(self, layout: Layout) -> Self:
        sets = {name: getattr(self, name) for name in ("train", "test", "pool", "validation")}
        return replace(self, **{k: v and replace(v, layout=layout) for k, v in sets.items()})
