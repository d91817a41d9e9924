"""Keep the state of a user's own parts in checkpoints that open without running code."""

import inspect
import io
import random
import warnings
from collections import Counter, OrderedDict, deque
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.fabric.utilities.apply_func import move_data_to_device
from lightning_utilities import apply_to_collection
from torch import Tensor, distributed, nn

from sdf_at._core.errors import InputError
from sdf_at._core.records import sha256_of
from sdf_at.migrations import PACKED
from sdf_at.training.streams import from_every_process

_SCALARS = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device)
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_NOT_STATE = {"context", *vars(nn.Module())}


def pack(value: Any, owner: str) -> Any:
    """The value in the types that `torch.load` takes with `weights_only`. Others are refused."""
    if type(value) in _SCALARS or isinstance(value, Tensor):
        return value
    if type(value) in (dict, OrderedDict, Counter):
        return type(value)({pack(key, owner): pack(item, owner) for key, item in value.items()})
    if type(value) in (list, tuple, set, torch.Size):
        return type(value)(pack(item, owner) for item in value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {PACKED: "array", "value": torch.tensor(value.copy())}
    if isinstance(value, np.generic):
        return pack(value.item(), owner)
    if isinstance(value, deque):
        return {PACKED: "deque", "value": pack(list(value), owner), "most": value.maxlen}
    if isinstance(value, PurePath):
        return {PACKED: "path", "value": str(value)}
    raise InputError(
        f"The state of {owner} holds a {type(value).__name__}, which a resume would lose. Keep it "
        "to tensors, arrays, numbers, text, lists and dicts, in state_dict and load_state_dict."
    )


def unpack(value: Any) -> Any:
    if type(value) is dict and PACKED in value:
        kind, inner = value[PACKED], unpack(value["value"])
        if kind == "deque":
            return deque(inner, value["most"])
        return inner.cpu().numpy() if kind == "array" else Path(inner)
    if type(value) in (dict, OrderedDict):
        return type(value)({key: unpack(item) for key, item in value.items()})
    return type(value)(map(unpack, value)) if type(value) in (list, tuple) else value


class MethodState:
    """What adversaries and the objective have learnt, which may differ from process to process.

    A part's state is its own `state_dict`, or else the attributes that have changed. The others
    are settings, and are left out so that a resume can change them. An objective's buffers and
    weights are the module's anyway.
    """

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self._parts = parts
        self._at_start = {name: dict(vars(part)) for name, part in parts.items()}

    def state_dict(self) -> dict[str, Any]:
        kinds = {name: type(part).__qualname__ for name, part in self._parts.items()}
        own = {name: _saved(part, self._at_start[name]) for name, part in self._parts.items()}
        return {"kinds": kinds, "ranks": _of_each_rank(own)}

    def load_state_dict(self, state: dict[str, Any], trainer: Trainer) -> None:
        ranks = state["ranks"]
        if len(ranks) not in (1, trainer.world_size):
            warnings.warn(
                "The number of processes has changed, and each had an adversary or objective with "
                "a state of its own. All go on from the first one's.",
                stacklevel=1,
            )
        own = ranks[trainer.global_rank if len(ranks) == trainer.world_size else 0]
        for name, part in self._parts.items():
            if state["kinds"].get(name) == type(part).__qualname__:
                _restore(part, own[name], trainer.strategy.root_device)


def _saved(part: Any, at_start: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """For each attribute, how it is kept and its value. The empty name is the part itself."""
    owner = type(part).__name__
    if hasattr(part, "state_dict") and not isinstance(part, nn.Module):
        return {"": _kept(part.state_dict(), owner)}
    saved = {}
    for name, value in vars(part).items():
        before = at_start.get(name, ...)
        if isinstance(value, _SCALARS):
            is_state = type(before) is not type(value) or before != value
        else:
            is_state = before is not value or _changes_in_place(part, name, value)
        if is_state and name not in _NOT_STATE:
            saved[name] = _kept(value, f"{owner}.{name}")
    return saved


def _changes_in_place(part: Any, name: str, value: Any) -> bool:
    if hasattr(value, "state_dict") or isinstance(value, _GENERATORS):
        return True
    is_argument = name in inspect.signature(type(part)).parameters
    return isinstance(value, Tensor | np.ndarray | list | dict | set | deque) and not is_argument


def _kept(value: Any, owner: str) -> tuple[str, Any]:
    if isinstance(value, torch.Generator | np.random.RandomState):
        return "generator", pack(value.get_state(), owner)
    if isinstance(value, np.random.Generator):
        return "bit_generator", pack(value.bit_generator.state, owner)
    if isinstance(value, random.Random):
        return "random", value.getstate()
    if hasattr(value, "state_dict"):
        return "state_dict", pack(value.state_dict(), owner)
    devices = set()
    packed = pack(value, owner)
    apply_to_collection(packed, Tensor, lambda tensor: devices.add(tensor.device.type))
    return "on device" if devices - {"cpu"} else "plain", packed


def _restore(part: Any, saved: Mapping[str, tuple[str, Any]], device: torch.device) -> None:
    for name, (kind, packed) in saved.items():
        value = unpack(move_data_to_device(packed, device) if kind == "on device" else packed)
        if not name:
            part.load_state_dict(value)
        elif kind == "state_dict":
            getattr(part, name).load_state_dict(value)
        elif kind == "generator":
            getattr(part, name).set_state(value)
        elif kind == "bit_generator":
            getattr(part, name).bit_generator.state = value
        elif kind == "random":
            getattr(part, name).setstate(value)
        else:
            setattr(part, name, value)


def _of_each_rank(own: dict[str, Any]) -> list[dict[str, Any]]:
    """Each process's state, or just one where they are all the same."""
    if not distributed.is_initialized() or not any(own.values()):
        return [own]
    torch.save(own, content := io.BytesIO())
    digest = sha256_of([torch.frombuffer(content.getbuffer(), dtype=torch.uint8)])
    if len(set(from_every_process(digest))) == 1:
        return [own]
    gathered = from_every_process(content.getvalue())
    return [torch.load(io.BytesIO(one), "cpu", weights_only=True) for one in gathered]
