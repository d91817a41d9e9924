"""Extra or generated training images, which stay on disk however many they are."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.class_order import ClassMatch
from sdf_at.data.fingerprints import HashedSet, spread_rows
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import Layout
from sdf_at.data.readers.labels import Indices
from sdf_at.data.readers.recognition import KINDS, find_shards
from sdf_at.data.readers.shards import Joined, Shard
from sdf_at.data.readers.split_names import some_of, split_of
from sdf_at.data.scale import BYTE, Peak, scale_before_cards, scale_of
from sdf_at.data.stated import Stated
from sdf_at.data.stores import MAX_ROWS, Store
from sdf_at.data.survey import Survey

_IMAGES_TO_CHECK = 16
_LABELS_AT_ONCE = 2**20


@dataclass(frozen=True)
class ExtraImages:
    """All that a process holds for each image is its label, in one or two bytes."""

    pixels: Store
    labels: Tensor
    layout: Layout
    notes: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, path: str, real: ImageSet, names: list[str], match: ClassMatch | None, stated: Stated
    ) -> Self:
        """With the shape of the `real` images, and the classes `names` in the order of `match`."""
        shards, notes = _training_shards(path, stated)
        joined = Joined.of(shards, MAX_ROWS)
        if not joined.labels:
            cause = f"data.extra: {joined.source} has images but no labels."
            raise InputError(" ".join([cause, *joined.notes]))
        if set(joined.splits) - {"train"}:
            raise InputError(f"data.extra: {joined.source} marks some of its images as held out.")
        labels = _indices(joined, names)
        if empty := _empty_classes(labels, names):
            notes.append(f"The extra data has no images of these classes: {empty}.")
        if match is not None:
            labels = np.array(match.outputs, np.min_scalar_type(-len(match.names)))[labels]
            if labels.min() < 0:
                raise InputError("data.extra has classes that data.classes lacks.")
        channels, height, width = real.shape
        layout = replace(real.layout, size=(height, width), channels=channels)
        layout = replace(
            layout, scale=_scale(Survey.of(joined.pixels, layout).peaks, layout, stated)
        )
        if (shape := joined.pixels.shape) not in (None, real.shape):
            notes.append(f"The extra images have shape {shape}, and are brought to {real.shape}.")
        extra = cls(joined.pixels, torch.from_numpy(labels), layout, (*notes, *joined.notes))
        first = torch.arange(min(len(labels), _IMAGES_TO_CHECK))
        ImageSet(extra.pixels, extra.labels, first, layout).stored(first)  # Fail before training.
        return extra

    def __len__(self) -> int:
        return len(self.pixels)

    def seekable(self) -> Self:
        return replace(self, pixels=self.pixels.seekable())

    def hashed(self) -> HashedSet:
        rows = spread_rows(len(self), self.layout.applied_to(self.pixels.shape or (3,)))
        return HashedSet.of_part(ImageSet(self.pixels, self.labels, rows, self.layout), self.labels)

    def draw(self, count: int, generator: torch.Generator) -> ImageSet:
        """With replacement, which needs no list of all the images."""
        rows = torch.randint(len(self), (count,), generator=generator)
        return ImageSet(self.pixels, self.labels, rows, self.layout)


def _scale(peaks: list[Peak], real: Layout, stated: Stated) -> float | None:
    """That of the real images, or else a plain one."""
    if stated.purpose == "resume" and real.scale is None:
        return scale_before_cards(peaks, by_position=False)
    for scale in (real.scale, None):
        with suppress(NotStatedError):
            return scale_of(peaks, None, scale)
    if stated.scale == BYTE:
        return BYTE
    raise InputError(
        f"data.extra has values up to {max(peak.value for peak in peaks):g}. Store it on the scale "
        "of the real images, or as 8-bit values."
    )


def _training_shards(path: str, stated: Stated) -> tuple[list[Shard], list[str]]:
    root = Path(path).expanduser()
    if not path or not root.exists():
        raise InputError(f"--data.extra {path!r} does not exist.")
    found = find_shards(root, Stated(stated.purpose, classes=stated.classes))
    if not found:
        raise InputError(f"--data.extra {path} holds no data that can be read: {KINDS}.")
    held_back = [shard for shard in found if split_of(shard.name) in ("test", "validation")]
    sources = some_of(shard.source for shard in held_back)
    if root.is_file() and len(found) == len(held_back) == 1:
        return found, [f"The extra data is named as test or validation data: {sources}."]
    if len(held_back) == len(found):
        raise InputError(f"--data.extra has only test or validation data: {sources}.")
    notes = [f"Left out of the extra data, as test or validation data: {sources}."]
    return [shard for shard in found if shard not in held_back], notes if held_back else []


def _indices(joined: Joined, names: list[str]) -> Indices:
    """A file that names its classes is matched by name, unless the real data's are only numbers."""
    stated = joined.class_names
    is_named = stated and not any(all(map(str.isdecimal, side)) for side in (stated, names))
    if is_named and stated != names and joined.labels[0].words is None:
        joined = replace(joined, labels=[replace(part, words=stated) for part in joined.labels])
    return joined.indices(names)


def _empty_classes(labels: Indices, names: list[str]) -> str:
    seen = np.zeros(len(names), bool)
    for start in range(0, len(labels), _LABELS_AT_ONCE):
        seen[labels[start : start + _LABELS_AT_ONCE]] = True
    return some_of(names[index] for index in np.flatnonzero(~seen))
