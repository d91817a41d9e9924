"""Which images validate and which test, so that nothing is chosen on test images."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError
from sdf_at.data.fingerprints import hashes_of, held_out_hashes
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers.picture_names import loosely, name_as_text
from sdf_at.data.sampling import fixed_shuffle, is_ordered
from sdf_at.data.stores import Files

_MAX_DEFAULT_VALIDATION = 5000


def held_out(images: int, validation: int | None) -> int:
    held = validation or max(1, min(images // 10, _MAX_DEFAULT_VALIDATION))
    if held >= images:
        raise InputError(
            f"Holding out {held} of {images} images leaves none to train on. Lower data.validation."
        )
    return held


def splits_to_cut(splits: Splits, validation: int | None, own_validation: bool = True) -> list[str]:
    """Those that the data lacks, and that are held out of its training images or its pool.

    Validation images are the data's own, unless a number of training images is asked for.
    """
    if splits.pool:
        return ["test", "validation"]
    has_own = splits.validation and own_validation and validation is None
    return ["validation"] if splits.train and not has_own else []


def three_splits(
    splits: Splits, validation: int | None, own_validation: bool = True, test: float | None = None
) -> dict[str, ImageSet]:
    """`train`, `validation` and `test`, as far as the data has them.

    `test` is the fraction of a pool that tests, if not as much as validates.
    """
    own = {
        "test": splits.test,
        "train": splits.pool or splits.train,
        "validation": splits.validation,
    }
    sets = {name: images for name, images in own.items() if images}
    if not (names := splits_to_cut(splits, validation, own_validation)):
        return sets
    source = sets["train"]
    first = held_out(len(source), validation) if "test" in names else 0
    if first and test:
        first = min(max(round(test * len(source)), 1), len(source) - 2)
    last = held_out(len(source) - first, validation)
    places = torch.arange(len(source))
    if not splits.cuts_by_position:
        labels = source.labels[source.rows]
        if isinstance(source.pixels, Files):
            paths = source.pixels.paths(source.rows.numpy())
            keys = _keys(path.rpartition("/")[2] for path in paths)
            if len(keys.unique()) < len(keys):  # Or pictures of one name would be cut by class.
                places = _keys(paths).argsort()
            places = places[keys[places].argsort(stable=True)]
            if validation is None:
                first, last = _counts_by_key(keys, bool(first), test) or (first, last)
        elif is_ordered(labels.flip(0), last) or (first and is_ordered(labels, first)):
            source = replace(source, rows=source.rows[fixed_shuffle(len(source))])
    parts = places.split([first, len(source) - first - last, last])
    return sets | {
        name: replace(source, rows=source.rows[part.sort().values])
        for name, part in zip(("test", "train", "validation"), parts, strict=True)
        if len(part)
    }


def _keys(names: Iterable[str]) -> Tensor:
    """A number from 0 to 1 for each picture, which depends on nothing but its name."""
    texts = (loosely(name_as_text(name)).encode(errors="replace") for name in names)
    digests = b"".join(hashlib.sha256(text).digest()[:8] for text in texts)
    return torch.from_numpy(np.frombuffer(digests, ">u8") / 2.0**64)


def _counts_by_key(
    keys: Tensor, with_test: bool, test: float | None = None
) -> tuple[int, int] | None:
    """The lowest tenth of the scale tests, and the highest validates. Neither is left empty.

    For a large set the tenth is halved, not cut to a count, which every new picture would shift.
    """
    halvings = max(0, math.ceil(math.log2(len(keys) / 10 / _MAX_DEFAULT_VALIDATION)))
    fraction = 0.1 / 2**halvings
    first = int((keys <= max(test or fraction, float(keys.min()))).sum()) if with_test else 0
    last = int((keys >= min(1 - fraction, float(keys.max()))).sum())
    return (first, last) if first + last < len(keys) else None


def as_recorded(
    sets: dict[str, ImageSet], names: list[str], source: ImageSet, record: DataFingerprint
) -> dict[str, ImageSet]:
    """With the splits `names` made of the images that a run held out, as far as they are left.

    All others of `source` are training images, as the run may have seen them under other names.
    """
    stored = held_out_hashes(record)
    wanted = {name: stored.get(name, np.empty(0, np.int64)).tolist() for name in names}
    hashes = {name: hashes_of(sets[name], record).tolist() for name in names}
    if hashes == wanted:
        return sets
    if sets["train"].fits_in_memory:
        hashes["train"] = hashes_of(sets["train"], record).tolist()
    rows_with: dict[int, list[int]] = {}
    for name in hashes:
        for value, row in zip(hashes[name], sets[name].rows.tolist(), strict=True):
            rows_with.setdefault(value, []).append(row)
    kept = {
        name: torch.tensor([rows_with[v].pop(0) for v in wanted[name] if rows_with.get(v)]).long()
        for name in names
    }
    kept["train"] = source.rows[~torch.isin(source.rows, torch.cat(list(kept.values())))]
    return sets | {name: replace(source, rows=rows) for name, rows in kept.items()}
