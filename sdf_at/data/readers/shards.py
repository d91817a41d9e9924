"""What every reader finds, and how that is sorted into splits."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from sdf_at._core.errors import InputError
from sdf_at.data.arrays import Array, ArrayImages, chunks_of
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.labels import Indices, Labels, class_names_of
from sdf_at.data.readers.split_names import some_of, split_of
from sdf_at.data.stated import Stated
from sdf_at.data.stores import Chain, Store, check_limit

MAX_IMAGES_IN_A_SPLIT = 20_000_000
_IN_READING_ORDER = ("train", "test", "validation")  # The first one found names the classes.
_SET_ASIDE = re.compile("extra|generated|synthetic|unlabell?ed|unsup", re.IGNORECASE)


@dataclass(frozen=True)
class Content:
    """A shard, opened.

    Attributes:
        labels: Reads them, and is None if there are none.
        shuffled: Asks for a fixed shuffle.
        splits: Each image's split, if a column marks them.
    """

    pixels: Store
    labels: Callable[[], Labels] | None
    class_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    shuffled: bool = False
    splits: Sequence[str] = ()

    @classmethod
    def of_arrays(cls, source: str, images: Array, labels: Array | None) -> Self:
        pixels = ArrayImages(source, images)
        if labels is None:
            return cls(pixels, None)
        if len(labels) != len(images):
            raise InputError(f"{source} has {len(images)} images and {len(labels)} labels.")
        return cls(pixels, lambda: Labels.read(source, chunks_of(labels)))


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
    pixels: Store
    labels: list[Labels]
    class_names: list[str] | None
    notes: list[str]
    shuffled: bool
    splits: list[str]

    @classmethod
    def of(cls, shards: Sequence[Shard], most_images: int) -> Self:
        source, contents = shards[0].source, [shard.open() for shard in shards]
        first = contents[0]
        pixels = Chain([one.pixels for one in contents]) if contents[1:] else first.pixels
        check_limit(source, len(pixels), "images", most_images)
        columns = [content.labels and content.labels() for content in contents]
        has_labels = any(labels and not labels.are_missing for labels in columns)
        for shard, content, labels in zip(shards, contents, columns, strict=True):
            if has_labels and (not labels or len(labels.codes) != len(content.pixels)):
                raise InputError(f"{shard.source} does not have a label for each image.")
            if has_labels and content.class_names != first.class_names:
                raise InputError(f"{shard.source} and {source} name their classes differently.")
        found = [labels for labels in columns if labels and has_labels]
        notes = [note for content in contents for note in content.notes]
        splits = [split for content in contents for split in content.splits]
        return cls(source, pixels, found, first.class_names, notes, first.shuffled, splits)

    def indices(self, names: Sequence[str]) -> Indices:
        return np.concatenate([labels.indices(names) for labels in self.labels])


def gather(shards: Sequence[Shard], stated: Stated) -> Splits:
    """A validation split is the test split where there is no other with labels."""
    groups, notes = _grouped(shards, stated)
    names: list[str] = []
    sets: dict[str, ImageSet] = {}
    for split, group in groups.items():
        try:
            if len(group) > 1 and not group[0].numbered:
                raise InputError(
                    f"Both {group[0].source} and {group[1].source} fit. Name one file."
                )
            joined = Joined.of(group, MAX_IMAGES_IN_A_SPLIT)
            if joined.labels:
                names = names or joined.class_names or class_names_of(joined.labels)
                sets |= _as_sets(joined, split, names, sets, stated)
            elif sets or (split == "test" and "validation" in groups):
                notes.append(f"{joined.source} has no labels, so it is left out.")
            else:
                cause = f"{joined.source} has images but no labels."
                raise InputError(" ".join([cause, *joined.notes]))
            notes += joined.notes
        except InputError as error:
            is_needed = stated.own_validation and stated.purpose in ("training", "validation")
            if split != "validation" or "test" not in sets or is_needed:
                raise
            notes.append(f"The data's validation split is left out. {error}")
    stands_in = "validation" in sets and "test" not in sets
    if stands_in:
        sets["test"] = sets.pop("validation")
    notes = list(dict.fromkeys(notes + _empty_classes(sets, names)))
    train, test, pool, validation = map(sets.get, ("train", "test", "pool", "validation"))
    return Splits(names, train, test, pool, validation, tuple(notes), stands_in)


def _grouped(shards: Sequence[Shard], stated: Stated) -> tuple[dict[str, list[Shard]], list[str]]:
    found: dict[str | None, list[Shard]] = {}
    for shard in shards:
        found.setdefault(split_of(shard.name), []).append(shard)
    groups = {split: found[split] for split in _IN_READING_ORDER if split in found}
    if not groups:
        return {"pool": list(shards)}, []
    notes: list[str] = []
    for shard in found.get(None, ()):
        what = f"The images of {shard.source} are not the train, validation or test split"
        if _SET_ASIDE.search(shard.name or shard.source) or not shard.open().labels:
            notes.append(f"{what}. They are left out.")
        else:
            cure = "Put them in one of those, or set them aside with `extra` in their name."
            stated.leave_out(what, cure, notes)
    return groups, notes


def _as_sets(
    joined: Joined, split: str, names: list[str], earlier: dict[str, ImageSet], stated: Stated
) -> dict[str, ImageSet]:
    """Labels that are words find their classes by name, whatever list their own split has."""
    if joined.labels[0].words is None and joined.class_names not in (None, names):
        raise InputError(f"{joined.source} names its classes otherwise than the training data.")
    images = ImageSet.of(joined.pixels, torch.from_numpy(joined.indices(names)), joined.shuffled)
    marked = set(joined.splits)
    is_one_split = len(marked) == 1 and split == "pool"
    if not marked - {split} or is_one_split or stated.was_pooled(len(images)):
        sets = {split: images}
    elif "" in marked or len(joined.splits) < len(images):
        raise InputError(f"{joined.source} marks the split of only some of its images.")
    elif "train" in marked and split in ("test", "validation"):
        raise InputError(f"{joined.source} is named as {split} data, but marks some for training.")
    else:
        marks = np.array(joined.splits, object)[images.rows.numpy()]
        sets = {name: replace(images, rows=images.rows[marks == name]) for name in sorted(marked)}
    if twice := sets.keys() & earlier.keys():
        raise InputError(f"Both {joined.source} and another file hold {min(twice)} images.")
    return sets


def _empty_classes(sets: dict[str, ImageSet], names: list[str]) -> list[str]:
    notes, reported = [], set[int]()
    for split, images in sets.items():
        empty = sorted(set(range(len(names))) - set(images.classes()))
        if set(empty) - reported:
            reported |= set(empty)
            where = "the data" if split == "pool" else f"the {split} split"
            from_1 = empty == [0] and names[0] == "0"
            notes.append(
                f"{len(empty):,} of the {len(names):,} classes {'have' if empty[1:] else 'has'} "
                f"no images in {where}: {some_of(names[index] for index in empty)}."
                + (" If the labels count from 1, list them in --data.classes." if from_1 else "")
            )
    return notes
