"""Read a checkpoint that holds Python objects, without importing or calling any of them.

Every class and function that the pickle names is replaced by a stand-in, which makes only tensors
and dicts. Another object becomes the dict of its attributes, and a module its state dict.
"""

import io
import pickle
import pickletools
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.serialization import MAGIC_NUMBER, StorageType

MAX_MODULE_KEYS = 100_000

_LEGACY_COUNT_BYTES = 8


def read_inertly(path: Path) -> Any:
    """The file as dicts, lists, tensors and plain values. A damaged one raises nearly anything."""
    storages: dict[str, Tensor] = {}
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for member in (member for member in archive.infolist() if not member.CRC):
                del member.CRC  # torch can be told to write none, and then zipfile must check none.
            folder = archive.namelist()[0].partition("/")[0]
            order = f"{folder}/byteorder"
            if order in archive.namelist() and archive.read(order) != b"little":
                raise ValueError("it was saved on a big-endian machine")
            content = _next_pickle(io.BytesIO(archive.read(f"{folder}/data.pkl")), storages)
            for key, storage in storages.items():
                _fill(storage, archive.open(f"{folder}/data/{key}"))
        return content
    # Before PyTorch 1.6: three headers, the content, the storages' keys, then their bytes.
    with path.open("rb") as file:
        magic, _, _, content, keys = (_next_pickle(file, storages) for _ in range(5))
        if magic != MAGIC_NUMBER or sorted(keys) != sorted(storages):
            raise ValueError("it is not a checkpoint")
        for key in keys:
            file.read(_LEGACY_COUNT_BYTES)
            _fill(storages[key], file)
    return content


def _fill(storage: Tensor, file: Any) -> None:
    if storage.nbytes and file.readinto(storage.view(torch.uint8).numpy()) != storage.nbytes:
        raise ValueError("it was cut short")


def _next_pickle(stream: Any, storages: dict[str, Tensor]) -> Any:
    """Its tensors are views of `storages`, which are added to and left for the caller to fill."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            return type("StandIn", (_StandIn,), {"name": name})

        def persistent_load(self, identity: Any) -> Any:
            if identity[0] != "storage":  # Old files give a module's class here, with its source.
                return identity[1]
            _, kind, key, _, count, *view = identity
            is_bytes = kind.name.startswith(("Untyped", "Q"))
            dtype = torch.uint8 if is_bytes else StorageType(kind.name).dtype
            storage = storages.setdefault(key, torch.empty(count, dtype=dtype))
            return None if any(view) else storage.detach()

    # Scan it first: the unpickler would allocate for any length or memo index that it is told.
    start = stream.tell()
    for index, (operation, argument, _) in enumerate(pickletools.genops(stream)):
        if operation.name.endswith("PUT") and isinstance(argument, int) and argument > index + 1:
            raise ValueError("its pickle is damaged")
        if operation.name.startswith("EXT"):  # These take real classes from a process-wide cache.
            raise ValueError("its pickle uses extension codes")
    length = stream.tell() - start
    stream.seek(start)
    return Unpickler(io.BytesIO(stream.read(length)), encoding="latin1").load()


class _StandIn(dict[Any, Any]):
    """Takes the place of the class or function `name`, and of the result of calling it."""

    name = ""
    __hash__ = object.__hash__  # type: ignore[assignment]  # Objects may be keys.

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        first = arguments[0] if arguments else None
        if cls.name in ("_rebuild_tensor", "_rebuild_tensor_v2") and isinstance(first, Tensor):
            offset, shape, strides = arguments[1:4]
            return first.as_strided(shape, strides, offset)  # It refuses to reach outside.
        if cls.name.startswith(("_rebuild_parameter", "_rebuild_device_tensor_from_cpu", "set")):
            return first
        if cls.name == "_rebuild_from_type_v2":  # A subclass of Tensor.
            return arguments[0](*arguments[2])
        if cls.name in ("_create_type", "_load_type"):  # dill makes classes by calling these.
            return type("StandIn", (_StandIn,), {})
        return super().__new__(cls)

    def __init__(self, *arguments: Any) -> None:
        if self.name == "OrderedDict":  # Python 2 gave it its items as an argument.
            self.update(*arguments)

    def __call__(self, *arguments: Any) -> "_StandIn":
        return _StandIn()

    def __setstate__(self, state: Any) -> None:
        if not self and isinstance(state, dict):
            self.update(_state_dict(state) if isinstance(state.get("_modules"), dict) else state)

    def append(self, value: Any) -> None:
        self[len(self)] = value

    add = append


def _state_dict(module: dict[str, Any]) -> dict[str, Any]:
    unstored = module.get("_non_persistent_buffers_set") or ()
    own = {**(module.get("_parameters") or {}), **(module.get("_buffers") or {})}
    weights = {key: value for key, value in own.items() if key not in unstored}
    for name, child in module["_modules"].items():
        weights |= {f"{name}.{key}": value for key, value in (child or {}).items()}
        if len(weights) > MAX_MODULE_KEYS:
            raise ValueError(f"a module in it has over {MAX_MODULE_KEYS:,} tensors")
    return weights
