"""Labelled images, whether they sit in memory or are decoded when asked for."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.utils.data import Dataset

from sdf_at.data.decoding import Encoded, decode
from sdf_at.data.layout import Layout, as_floats, fit_batch


@dataclass(frozen=True)
class ImageSet(Dataset[tuple[Tensor, Tensor]]):
    """`rows` picks and orders this set's images from `pixels` and `labels`, which hold a file's.

    `pixels` is a (N, C, H, W) tensor of uint8 or of floats in [0, 1], or a list of encoded images.
    """

    pixels: Tensor | Sequence[Encoded]
    labels: Tensor
    rows: Tensor
    layout: Layout = field(default_factory=Layout)

    @classmethod
    def of(cls, pixels: Tensor | Sequence[Encoded], labels: Tensor) -> Self:
        """A file's images in its order, or shuffled in a fixed way if they are sorted by class.

        Otherwise the first N test images, or the last N training images, would be of one class.
        """
        rows = torch.arange(len(labels))
        if len(labels.unique_consecutive()) == len(labels.unique()) < len(labels):
            rows = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        return cls(pixels, labels.long(), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        images, labels = self.batch(torch.tensor([index]))
        return images[0], labels[0]

    def part(self, start: int, stop: int | None = None) -> Self:
        return replace(self, rows=self.rows[start:stop])

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Float images in [0, 1], and their labels."""
        pixels, labels = self.stored(indices)
        return as_floats(pixels), labels

    def stored(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Like `batch`, but 8-bit pixels stay 8-bit."""
        if not len(indices):
            return self.stored(torch.tensor([0]))[0][:0], self.labels[:0]
        rows = self.rows[indices]
        if isinstance(self.pixels, Tensor):
            return fit_batch(self.pixels[rows], self.layout), self.labels[rows]
        encoded = [self.pixels[row] for row in rows.tolist()]
        # Pillow lets go of the interpreter lock while it decodes, which pays on large photos.
        if (self.layout.size or (0, 0))[0] < 100:
            return torch.stack([decode(item, self.layout) for item in encoded]), self.labels[rows]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            images = list(pool.map(lambda item: decode(item, self.layout), encoded))
        return torch.stack(images), self.labels[rows]

    def in_memory(self) -> Self:
        """A copy that is decoded once."""
        parts = [self.stored(indices)[0] for indices in torch.arange(len(self)).split(1024)]
        return type(self)(torch.cat(parts), self.labels[self.rows], torch.arange(len(self)))

    def to(self, device: torch.device) -> Self:
        if not isinstance(self.pixels, Tensor):
            return self
        return replace(self, pixels=self.pixels.to(device), labels=self.labels.to(device))


@dataclass(frozen=True)
class Splits:
    """What a reader finds. Images that are named neither training nor test data are a `pool`."""

    class_names: list[str]
    train: ImageSet | None = None
    test: ImageSet | None = None
    pool: ImageSet | None = None
    notes: tuple[str, ...] = ()
