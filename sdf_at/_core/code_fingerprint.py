"""Fingerprint a model or a function: its code, and all the values that the code can reach."""

import hashlib
import logging
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sdf_at._core.records import sha256_of

_PACKAGE = Path(__file__).parents[1]
# These change with how the model was last used, or where its class was written, and no answer does.
_INCIDENTAL = {"training", "_is_full_backward_hook", "__doc__", "__firstlineno__", "__slotnames__"}
_INCIDENTAL |= {"_limits_by_layout"}  # A Domain's cache.
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def code_fingerprint(value: object, ignored: Iterable[object] = ()) -> str:
    """It is the same in another process, and after an edit to a comment or to unrelated code.

    The user's functions count by their bytecode, defaults, closures and the globals that they name.
    An installed library's count by their name and their file's content. What is `ignored`, such as
    weights that have a fingerprint of their own, counts only by its place.
    """
    digest, pending = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, object]] = {id(item): (-1, item) for item in ignored}
    while pending:
        item = pending.pop()
        if item is None or type(item) in (bool, int, float, str, bytes):
            text = repr(item)
        elif id(item) in seen:
            text = f"#{seen[id(item)][0]}"
        else:
            seen[id(item)] = len(seen), item  # Kept alive, or another could get its id.
            parts = []
            with suppress(Exception):  # Any object may be met, and it then counts by its type.
                parts = list(_parts(item))
            pending += parts
            text = f"{type(item).__name__}({len(parts)})"
        digest.update(f"{text};".encode())
    return digest.hexdigest()


def weights_fingerprint(model: object) -> str:
    """Of its parameters and buffers alone."""
    held = (*model.parameters(), *model.buffers()) if isinstance(model, nn.Module) else ()
    return sha256_of(_plain(tensor) for tensor in held if not nn.parameter.is_lazy(tensor))


@cache
def package_fingerprint() -> str:
    """Of our own source, which may change while the version does not."""
    return code_fingerprint([path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))])


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, Tensor):
        return str(item.dtype), str(item.shape), sha256_of([_plain(item)])
    if isinstance(item, dict):
        return (part for pair in item.items() for part in pair)
    if isinstance(item, list | tuple | set | frozenset):
        return sorted(item, key=_shown) if isinstance(item, set | frozenset) else item
    if isinstance(item, CodeType):
        # As text, as Python shares equal tuples in compiled code but not in cached code.
        constants = (repr(one) if isinstance(one, tuple) else one for one in item.co_consts)
        return item.co_code, *item.co_names, *constants
    if isinstance(item, FunctionType):
        return _function_parts(item)
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, partial):
        return item.func, *item.args, item.keywords
    if isinstance(item, staticmethod | classmethod | property):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, type):
        library = _library_file(item.__module__)
        return item.__qualname__, library or _attributes(item), *item.__bases__
    if isinstance(item, ModuleType | logging.Logger):
        return [_shown(getattr(item, "__name__", ""))]
    if isinstance(item, torch.jit.ScriptModule | torch.fx.GraphModule):
        return _compiled_parts(item)
    if isinstance(item, torch.ScriptObject):  # Such as a quantised layer's packed weights.
        return [item.__getstate__()]
    if isinstance(item, np.ndarray):
        values = item.tolist() if item.dtype.hasobject else hashlib.sha256(item.tobytes()).digest()
        return str(item.dtype), str(item.shape), values
    slots = (name for kind in type(item).__mro__ for name in vars(kind).get("__slots__", ()))
    own = {} if _library_file(type(item).__module__) else {n: getattr(item, n, 0) for n in slots}
    return type(item), (_attributes(item) | own) or _shown(item)


def _compiled_parts(module: Any) -> list[Any]:
    """Its code stands for its graph, which differs from one process to the next."""
    layers = (one for one in module.children() if "torch.export" not in type(one).__module__)
    tensors = (value for value in vars(module).values() if isinstance(value, Tensor))
    parts = [*layers, *tensors, *module.parameters(), *module.buffers()]
    with suppress(RuntimeError, AttributeError):  # A scripted container has no code.
        parts.append(module.code)
        parts.append(module.code_with_constants[1].const_mapping)  # A frozen one's weights.
    return parts


def _function_parts(function: FunctionType) -> list[Any]:
    parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # An empty one.
            parts.append(cell.cell_contents)
    if library := _library_file(function.__globals__.get("__name__")):
        return [function.__qualname__, library, *parts]
    names = list(dict.fromkeys(_names_in(function.__code__)))
    # A name may be a global, or an attribute of one of the user's modules, however it is imported.
    scopes: list[Mapping[str, Any]] = [function.__globals__]
    own = (sys.modules.get(name) for name in names)
    scopes += [vars(module) for module in (*own, *parts) if _is_own_module(module)]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            parts.append(value)
            if _is_own_module(value) and all(vars(value) is not known for known in scopes):
                scopes.append(vars(value))
    return [function.__code__, *parts]


def _names_in(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for one in inner for name in _names_in(one))]


def _attributes(item: object) -> dict[str, Any]:
    found = getattr(item, "__dict__", {})
    # Hooks are kept under numbers that count every hook of the process.
    return {
        name: list(value.values()) if "_hooks" in name and isinstance(value, dict) else value
        for name, value in found.items()
        if name not in _INCIDENTAL
    }


def _is_own_module(value: object) -> bool:
    return isinstance(value, ModuleType) and not _library_file(value.__name__)


def _library_file(module_name: object) -> str:
    """A digest of the installed file that defines the module, or "" for the user's own code."""
    name = str(module_name)
    if name.partition(".")[0] in sys.stdlib_module_names:
        return name
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or ""
    if name.partition(".")[0] == "torch" and not file:  # Its compiled parts have none.
        return name
    is_installed = name.partition(".")[0] == _PACKAGE.name or re.search(
        "(site|dist)-packages", file
    )
    return _file_digest(file) if is_installed else ""


@cache
def _file_digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest() if Path(file).is_file() else file


def _shown(item: object) -> str:
    return _ADDRESS.sub("", repr(item))


def _plain(tensor: Tensor) -> Tensor:
    return tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
