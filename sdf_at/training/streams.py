"""Loaders with no index: their length, and which of their images each process has."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, distributed
from torch.utils.data import DataLoader, DistributedSampler

from sdf_at._core.errors import InputError
from sdf_at._core.records import sha256_of
from sdf_at.data import ImageSet

Pair = tuple[Tensor, Tensor]  # An image and its label.
_MOST_COUNTED = 500


def listed_loaders(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def ends_the_epoch(trainer: Trainer, batch_idx: int) -> bool:
    """Lightning's own flag misses a stream that `limit_train_batches` cuts short."""
    return trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches


def count_batches(loader: Any) -> int:
    """A short stream is read through once. For a long one, the user is asked."""
    is_rereadable = not (
        isinstance(loader, Iterator) or getattr(loader, "persistent_workers", False)
    )
    with isolate_rng(include_cuda=False):
        batches = itertools.islice(loader, _MOST_COUNTED + 1) if is_rereadable else ()
        count = sum(1 for _ in batches)
    if not 0 < count <= _MOST_COUNTED:
        raise InputError(
            "The training loader has no length, which a schedule or a ramp that moves at every "
            "step needs. Give its number of batches as the Trainer's limit_train_batches."
        )
    return count


def from_every_process(own: Any) -> list[Any]:
    if not distributed.is_initialized():
        return [own]
    gathered = [own] * distributed.get_world_size()
    with torch.inference_mode(False):
        distributed.all_gather_object(gathered, own)
    return gathered


def first_of_all_streams(own: Sequence[Pair], most: int) -> list[Pair]:
    """The same in every process: the streams' pairs in turn, without those that another has too."""
    if not distributed.is_initialized():
        return list(own)
    seen, keys = Counter[str](), []
    for digest in map(sha256_of, own):
        seen[digest] += 1  # A stream's own duplicates are kept, as in one process.
        keys.append((digest, seen[digest]))
    in_turn = itertools.chain.from_iterable(itertools.zip_longest(*from_every_process(keys)))
    chosen = dict.fromkeys(list(dict.fromkeys(filter(None, in_turn)))[:most])
    held = zip(keys, own, strict=True)
    sent = {key: (x.cpu().clone(), y.cpu().clone()) for key, (x, y) in held if key in chosen}
    pairs = {key: pair for part in from_every_process(sent) for key, pair in part.items()}
    return [pairs[key] for key in chosen]


def repeats_another_process(loader: Any) -> bool:
    """Whether its first batch is that of an earlier process too. Every process must ask."""
    is_ours = isinstance(getattr(loader, "dataset", None), ImageSet)
    is_split = isinstance(getattr(loader, "sampler", None), DistributedSampler)
    if (
        not distributed.is_initialized()
        or is_split
        or (is_ours and not isinstance(loader, DataLoader))
    ):
        return False
    with isolate_rng(include_cuda=False):
        batch = next(iter(loader), ())
    parts = batch.values() if isinstance(batch, dict) else batch
    digest = sha256_of(part for part in parts if isinstance(part, Tensor))
    return digest in from_every_process(digest)[: distributed.get_rank()]
