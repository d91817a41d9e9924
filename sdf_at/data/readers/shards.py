"""What every reader finds, and how that is sorted into splits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.labels import Indices, Labels, class_names_of
from sdf_at.data.readers.split_names import some_of, split_of
from sdf_at.data.stores.array_files import Array
from sdf_at.data.stores.array_pixels import ArrayPixels
from sdf_at.data.stores.base import Chain, Store

MAX_IMAGES_IN_A_SPLIT = 20_000_000
_IN_READING_ORDER = ["train", "test", "validation"]  # The first one found names the classes.


@dataclass(frozen=True)
class Content:
    """`labels` reads them, and is None if there are none. `shuffled` asks for a fixed shuffle."""

    pixels: Store
    labels: Callable[[], Labels] | None
    class_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    shuffled: bool = False

    @classmethod
    def of_arrays(cls, images: Array, labels: Array | None) -> Self:
        notes: list[str] = []
        pixels = ArrayPixels.of(images, notes)
        if labels is None:
            return cls(pixels, None)
        if len(labels) != len(images):
            raise InputError(f"{images.source} has {len(images)} images and {len(labels)} labels.")
        return cls(pixels, lambda: Labels.read(labels.source, labels.chunks()), notes=notes)


@dataclass(frozen=True)
class Shard:
    """A file, folder or pair of arrays, whose `name` tells its split. `source` is for messages.

    Shards that are `numbered` join others of their split. Of any other kind, a split has one.
    """

    name: str
    source: str
    open: Callable[[], Content]
    numbered: bool = False


@dataclass(frozen=True)
class Joined:
    """Shards as one run of labelled images. `labels` is empty if none of them has any."""

    source: str
    contents: list[Content]
    labels: list[Labels]

    @classmethod
    def of(cls, shards: Sequence[Shard], most_images: int) -> Self:
        source, contents = shards[0].source, [shard.open() for shard in shards]
        if (count := sum(len(content.pixels) for content in contents)) > most_images:
            raise InputError(f"{source} has {count:,} images, over the limit of {most_images:,}.")
        columns = [content.labels() if content.labels else None for content in contents]
        if all(labels is None or labels.are_missing for labels in columns):
            return cls(source, contents, [])
        for shard, content, labels in zip(shards, contents, columns, strict=True):
            if labels is None or len(labels.codes) != len(content.pixels):
                raise InputError(f"{shard.source} does not have a label for each image.")
            if content.class_names != contents[0].class_names:
                raise InputError(f"{shard.source} and {source} name their classes differently.")
        return cls(source, contents, [labels for labels in columns if labels is not None])

    @property
    def pixels(self) -> Store:
        stores = [content.pixels for content in self.contents]
        return stores[0] if len(stores) == 1 else Chain(stores)

    @property
    def stated_names(self) -> list[str] | None:
        return self.contents[0].class_names

    @property
    def notes(self) -> list[str]:
        return [note for content in self.contents for note in content.notes]

    def indices(self, names: Sequence[str]) -> Indices:
        return np.concatenate([labels.indices(names) for labels in self.labels])


def gather(shards: Sequence[Shard]) -> Splits:
    """A validation split is the test split where there is no other with labels."""
    groups, notes = _grouped(shards)
    leader: Joined | None = None
    names: list[str] = []
    sets: dict[str, ImageSet] = {}
    for split, group in groups.items():
        try:
            joined = _joined(group)
            can_be_spared = (split == "test" and "validation" in groups) or bool(sets)
            if not joined.labels and can_be_spared:
                notes += [f"{joined.source} has no labels, so it is left out.", *joined.notes]
                continue
            if not joined.labels:
                raise InputError(
                    " ".join([f"{joined.source} has images but no labels.", *joined.notes])
                )
            if leader is None:
                leader, names = joined, joined.stated_names or class_names_of(joined.labels)
            sets[split] = _as_set(joined, leader, names)
        except InputError as error:
            if split != "validation" or "test" not in sets:
                raise
            notes.append(f"The data's validation split is left out. {error}")
        else:
            notes += joined.notes
    stands_in = "validation" in sets and "test" not in sets
    if stands_in:
        sets["test"] = sets.pop("validation")
        if "test" in groups:
            notes.append("The validation split serves as the test split.")
    return Splits(
        names,
        sets.get("train"),
        sets.get("test"),
        sets.get("pool"),
        sets.get("validation"),
        tuple(dict.fromkeys(notes + _empty_classes(sets, names))),
        stands_in,
    )


def _grouped(shards: Sequence[Shard]) -> tuple[dict[str, list[Shard]], list[str]]:
    found: dict[str | None, list[Shard]] = {}
    for shard in shards:
        found.setdefault(split_of(shard.name), []).append(shard)
    groups = {split: found[split] for split in _IN_READING_ORDER if split in found}
    if not groups:
        return {"pool": list(shards)}, []
    if others := some_of(shard.source for shard in found.get(None, ())):
        return groups, [f"Left out, for being named neither train, validation nor test: {others}."]
    return groups, []


def _joined(group: Sequence[Shard]) -> Joined:
    if len(group) > 1 and not group[0].numbered:
        raise InputError(f"Both {group[0].source} and {group[1].source} fit. Name one file.")
    return Joined.of(group, MAX_IMAGES_IN_A_SPLIT)


def _as_set(joined: Joined, leader: Joined, names: list[str]) -> ImageSet:
    """Labels that are words find their classes by name, whatever list their own split has."""
    if joined.labels[0].words is None and joined.stated_names not in (None, names):
        raise InputError(f"{joined.source} and {leader.source} name their classes differently.")
    labels = torch.from_numpy(joined.indices(names))
    return ImageSet.of(joined.pixels, labels, joined.contents[0].shuffled)


def _empty_classes(sets: dict[str, ImageSet], names: list[str]) -> list[str]:
    notes, reported = [], set[int]()
    for split, images in sets.items():
        counts = images.labels.bincount(minlength=len(names)).tolist()
        empty = [index for index, count in enumerate(counts) if not count]
        if not set(empty) - reported:
            continue
        reported |= set(empty)
        where = "the data" if split == "pool" else f"the {split} split"
        counted_from_1 = empty == [0] and names[0] == "0" and images is next(iter(sets.values()))
        notes.append(
            f"{len(empty):,} of the {len(names):,} classes {'has' if len(empty) == 1 else 'have'} "
            f"no images in {where}: {some_of(names[index] for index in empty)}."
            + (" If the labels count from 1, subtract 1 from them." if counted_from_1 else "")
        )
    return notes
