"""Read a checkpoint that holds Python objects, without importing or calling any of them.

Every class and function that the pickle names is replaced by a stand-in that only notes what it is
given. Tensors and plain values are then made from those notes.
"""

import io
import mmap
import pickle
import pickletools
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

MAX_DEPTH = 100
MAX_MODULE_KEYS = 100_000

_STORAGE_TYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "UntypedStorage": torch.uint8,
    "BoolStorage": torch.bool,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
}
_LEGACY_MAGIC_NUMBER = 0x1950A86A20F9469CFC6C
_LEGACY_COUNT_BYTES = 8


def read_inertly(path: Path) -> Any:
    """The file as dicts, lists, tensors and plain values. A module becomes its state dict.

    A damaged file raises nearly any kind of exception.
    """
    if not zipfile.is_zipfile(path):
        return _read_legacy(path)
    with zipfile.ZipFile(path) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        order = f"{folder}/byteorder"
        if order in archive.namelist() and archive.read(order) != b"little":
            raise ValueError("it was saved on a big-endian machine")
        content, _ = _next_pickle(io.BytesIO(archive.read(f"{folder}/data.pkl")))
        return _Plain(lambda key: archive.read(f"{folder}/data/{key}")).of(content)


def _read_legacy(path: Path) -> Any:
    """Before PyTorch 1.6: three headers, the content, the storages' keys, then their bytes."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as stream:
        if _next_pickle(stream)[0] != _LEGACY_MAGIC_NUMBER:
            raise ValueError("it is not a checkpoint")
        _, _, (content, storages), (keys, _) = (_next_pickle(stream) for _ in range(4))
        places, start = {}, stream.tell()
        for key in keys:
            count = int.from_bytes(stream[start : (start := start + _LEGACY_COUNT_BYTES)], "little")
            places[key] = slice(start, start := start + count * storages[key].itemsize)
        return _Plain(lambda key: stream[places[key]]).of(content)


class _StandIn:
    """Takes the place of any object, and of the result of any call."""

    name = ""
    arguments: tuple[Any, ...]
    state: Any
    entries: dict[Any, Any]

    def __new__(cls, *arguments: Any, **keywords: Any) -> "_StandIn":
        made = super().__new__(cls)
        made.arguments, made.state, made.entries = arguments, None, {}
        return made

    def __call__(self, *arguments: Any) -> "_StandIn":
        return _StandIn(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def append(self, value: Any) -> None:
        self.entries[len(self.entries)] = value

    add = append


@dataclass(frozen=True)
class _Storage:
    key: str
    dtype: torch.dtype


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content), encoding="latin1")
        self.storages: dict[str, torch.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        if name in ("_create_type", "_load_type"):  # dill makes classes by calling these.
            return lambda *_: type("StandIn", (_StandIn,), {})
        return type("StandIn", (_StandIn,), {"name": name})

    def persistent_load(self, identity: Any) -> Any:
        kind, stand_in, key = identity[:3]
        if kind != "storage":  # Old files give a module's class here, with its source code.
            return stand_in
        self.storages[key] = _STORAGE_TYPES.get(stand_in.name, torch.uint8)
        is_view = len(identity) > 5 and identity[5] is not None
        is_known = stand_in.name in _STORAGE_TYPES and not is_view
        return _Storage(key, self.storages[key]) if is_known else None


def _next_pickle(stream: Any) -> tuple[Any, dict[str, torch.dtype]]:
    """Scan it first: the unpickler would allocate for any length or memo index that it is told."""
    start = stream.tell()
    for count, (operation, argument, _) in enumerate(pickletools.genops(stream)):
        if operation.name.endswith("PUT") and isinstance(argument, int) and argument > count + 1:
            raise ValueError("its pickle is damaged")
        if operation.name.startswith("EXT"):  # These take real classes from a process-wide cache.
            raise ValueError("its pickle uses extension codes")
    length = stream.tell() - start
    stream.seek(start)
    unpickler = _Unpickler(stream.read(length))
    return unpickler.load(), unpickler.storages


class _Plain:
    """Turns stand-ins into plain values, each of them once, however often it is referred to."""

    def __init__(self, bytes_of: Callable[[str], bytes]) -> None:
        self._bytes_of = cache(lambda key: bytearray(bytes_of(key)))
        self._made: dict[int, tuple[Any, Any]] = {}

    def of(self, thing: Any, depth: int = 0) -> Any:
        if isinstance(thing, str | int | float):
            return thing
        if id(thing) not in self._made and depth < MAX_DEPTH:
            self._made[id(thing)] = thing, None  # What refers back to it gets None.
            self._made[id(thing)] = thing, self._make(thing, partial(self.of, depth=depth + 1))
        return self._made.get(id(thing), (None, None))[1]

    def _make(self, thing: Any, plain: Callable[[Any], Any]) -> Any:
        if isinstance(thing, dict):
            return {key: plain(value) for key, value in thing.items() if isinstance(key, str | int)}
        if isinstance(thing, list | tuple | set):
            return (tuple if isinstance(thing, tuple) else list)(map(plain, thing))
        if not isinstance(thing, _StandIn):
            return None
        name, arguments = thing.name, thing.arguments
        if name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return self._tensor(*arguments[:4])
        if name.startswith(("_rebuild_parameter", "_rebuild_device_tensor_from_cpu", "set")):
            return plain(arguments[0]) if arguments else None
        if name == "_rebuild_from_type_v2":  # A subclass of Tensor.
            return plain(arguments[0](*arguments[2]))
        # Python 2 gave an OrderedDict its items as an argument.
        entries = dict(*arguments) if name == "OrderedDict" and arguments else thing.entries
        fields = plain(entries or thing.state)
        is_module = isinstance(fields, dict) and isinstance(fields.get("_modules"), dict)
        return _state_dict(fields) if is_module else fields or ({} if "Dict" in name else None)

    def _tensor(self, storage: Any, offset: int, shape: Any, strides: Any) -> Tensor | None:
        if not isinstance(storage, _Storage):
            return None
        if not (content := self._bytes_of(storage.key)):
            return torch.empty(0, dtype=storage.dtype)
        # as_strided refuses a view that reaches outside the bytes.
        return torch.frombuffer(content, dtype=storage.dtype).as_strided(shape, strides, offset)


def _state_dict(module: dict[str, Any]) -> dict[str, Any]:
    unstored = module.get("_non_persistent_buffers_set") or ()
    own = {**(module.get("_parameters") or {}), **(module.get("_buffers") or {})}
    weights = {key: value for key, value in own.items() if key not in unstored}
    for name, child in module["_modules"].items():
        weights |= {f"{name}.{key}": value for key, value in (child or {}).items()}
        if len(weights) > MAX_MODULE_KEYS:
            raise ValueError(f"a module in it has over {MAX_MODULE_KEYS:,} tensors")
    return weights
