"""Know images by their pixels, whatever their files' names and formats."""

import base64
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.records import sha256_of
from sdf_at.data.image_set import MAX_VALUES, ImageSet

Hashes = NDArray[np.int64]
_HASH = np.dtype("<i8")
_MOST_ON_A_CARD = 200_000  # With more, a model's file would be refused for its header's size.


def hashes_of(images: ImageSet, record: DataFingerprint | None = None) -> Hashes:
    """Of each image's 8-bit pixels. With a `record`, at the shape that its hashes were taken at."""
    if record is not None:
        channels, height, width = record.shape
        images = replace(
            images, layout=replace(images.layout, size=(height, width), channels=channels)
        )
    hashes = np.empty(len(images), _HASH)
    for places, pixels in images.scan():
        levels = (pixels * 255).round().byte() if pixels.is_floating_point() else pixels
        digests = (hashlib.sha256(image.tobytes()).digest()[:8] for image in levels.cpu().numpy())
        hashes[places.cpu().numpy()] = np.frombuffer(b"".join(digests), _HASH)
    return hashes


def held_out_hashes(record: DataFingerprint | None) -> dict[str, Hashes]:
    stored = record.held_out.items() if record and record.shape else ()
    return {split: decoded(text) for split, text in stored}


def decoded(text: str) -> Hashes:
    return np.frombuffer(base64.b64decode(text), _HASH)


def _encoded(hashes: Hashes) -> str:
    return base64.b64encode(hashes.tobytes()).decode()


def spread_rows(count: int, shape: tuple[int, ...]) -> torch.Tensor:
    """All rows, or evenly spaced ones of a set that is too large to read before training."""
    return torch.arange(0, count, math.ceil(count * math.prod(shape) / MAX_VALUES))


@dataclass(frozen=True)
class HashedSet:
    """`hashes` are of all `count` images, or of some from all over. `digest` has every label."""

    count: int
    hashes: Hashes
    digest: str

    @classmethod
    def of(cls, images: ImageSet, whole: bool = False) -> Self:
        places = slice(None) if whole else spread_rows(len(images), images.shape)
        return cls.of_part(replace(images, rows=images.rows[places]), images.labels[images.rows])

    @classmethod
    def of_part(cls, part: ImageSet, labels: torch.Tensor) -> Self:
        hashes = hashes_of(part)
        return cls(len(labels), hashes, sha256_of([torch.from_numpy(hashes), labels])[:32])

    def shared_with(self, other: Self) -> int:
        return int(np.isin(self.hashes, other.hashes).sum())


def training_hashes(sets: Mapping[str, HashedSet]) -> Hashes:
    return np.concatenate([sets[name].hashes for name in ("train", "extra") if name in sets])


def fingerprint_of(
    sets: Mapping[str, HashedSet], held_out: list[str], shape: tuple[int, ...], by_position: bool
) -> DataFingerprint:
    trained_on = training_hashes(sets)
    scored = np.concatenate([sets[name].hashes for name in ("validation", "test")])
    seen = np.unique(scored[np.isin(scored, trained_on)])
    if sum(sets[name].count for name in held_out) + len(seen) > _MOST_ON_A_CARD:
        shape, held_out, seen = (), [], seen[:0]
    return DataFingerprint(
        shape=list(shape),
        counts={name: one.count for name, one in sets.items()},
        digests={name: one.digest for name, one in sets.items()},
        held_out={name: _encoded(sets[name].hashes) for name in held_out},
        leaked=int(np.isin(sets["test"].hashes, trained_on).sum()),
        seen=_encoded(seen),
        by_position=by_position,
    )


def overlap_notes(sets: Mapping[str, HashedSet], is_benchmark: bool) -> list[str]:
    """One for each two splits that have images in common."""
    notes = []
    names = [name for name in ("test", "validation", "extra", "train") if name in sets]
    for name, other in combinations(names, 2):
        if not (shared := sets[name].shared_with(sets[other])):
            continue
        is_part = any(len(sets[one].hashes) < sets[one].count for one in (name, other))
        effect = "they count, as in every published figure on this benchmark"
        if name == "extra":
            effect = "they are drawn more often than the others"
        elif other == "validation":
            effect = "they are left out of the validation figures"
        elif not (name == "test" and is_benchmark):
            effect = f"they are left out of the {name} figures"
        notes.append(
            f"The splits overlap: {'at least ' if is_part else ''}{shared:,} of the "
            f"{sets[name].count:,} {name} images {'is' if shared == 1 else 'are'} also among the "
            f"{other.replace('train', 'training')} images, so {effect}."
        )
    return notes
