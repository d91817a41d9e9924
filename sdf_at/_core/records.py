"""Move, join and fingerprint records: dataclasses of tensors and plain values."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def on_cpu(value: Record) -> Record:
    """The same, with every tensor in it on the CPU, and no view that keeps a larger one alive."""
    held: Any = value
    if isinstance(held, Tensor):
        held = held.to("cpu", copy=True)
    elif isinstance(held, list):
        held = [on_cpu(item) for item in held]
    elif is_dataclass(value):
        held = replace(held, **{name: on_cpu(getattr(held, name)) for name in _names(held)})
    return held


def joined(batches: Sequence[Record]) -> Record:
    """One record for several batches. Tensors and lists follow each other, and numbers add up.

    A field that some batches leave as None is taken from the others.
    """
    present: list[Any] = [batch for batch in batches if batch is not None]
    first = present[0] if present else None
    whole: Any = first
    if isinstance(first, Tensor):
        whole = torch.cat(present)
    elif isinstance(first, list):
        whole = [item for batch in present for item in batch]
    elif isinstance(first, int | float):
        whole = sum(present)
    elif is_dataclass(first):
        parts = {name: joined([getattr(one, name) for one in present]) for name in _names(first)}
        whole = replace(whole, **parts)
    return whole


def _names(record: Any) -> list[str]:
    return [field.name for field in fields(record) if field.init]


def sha256_of(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def digest_of(value: Any) -> str:
    """The SHA-256 of plain values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
