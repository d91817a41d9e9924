"""Fingerprint a model, an attack or a measurement: its tensors, its settings and its source."""

import hashlib
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from sdf_at._core.records import digest_of, sha256_of

# These change with how the object was last used, and no answer does. The last is a Domain's cache.
_INCIDENTAL = {"training", "_is_full_backward_hook", "_limits_by_layout"}


def code_fingerprint(value: object) -> str:
    """It is the same in another process, and changes with any edit to the user's files behind it.

    Code may read what this does not cover, such as a variable. So compare some outputs as well.
    """
    texts, modules, pending = list[str](), set[str](), [value]
    seen: dict[int, object] = {}  # It keeps each alive, or another could get its id.
    while pending:
        item = pending.pop()
        if item is None or isinstance(item, int | float | str | bytes | Path):
            texts.append(repr(item))
        elif isinstance(item, tuple):  # Python may share equal ones, or not.
            pending += item
        elif id(item) not in seen:
            seen[id(item)] = item
            code = item if isinstance(item, FunctionType | type) else type(item)
            texts.append(code.__qualname__)
            modules.add(str(code.__module__))
            pending += _parts(item)
    return digest_of([texts, _source_digests(modules)])


def weights_fingerprint(model: object) -> str:
    """Of its parameters and buffers alone."""
    held = (*model.parameters(), *model.buffers()) if isinstance(model, nn.Module) else ()
    return sha256_of(_plain(tensor) for tensor in held if not nn.parameter.is_lazy(tensor))


@cache
def package_fingerprint() -> str:
    """Of our own source, which may change while the version does not."""
    return digest_of([_digest(path) for path in sorted(Path(__file__).parents[1].rglob("*.py"))])


def is_users(module: str) -> bool:
    """Whether an imported module is neither ours, nor Python's, nor an installed package's."""
    package = module.partition(".")[0]
    if package == "sdf_at" or package in sys.stdlib_module_names or module not in sys.modules:
        return False
    return not re.search("(site|dist)-packages", _file_of(module) or _file_of(package))


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, Tensor):
        return [] if nn.parameter.is_lazy(item) else [str(item.shape), sha256_of([_plain(item)])]
    if isinstance(item, np.ndarray | np.generic):
        return [] if item.dtype.hasobject else [hashlib.sha256(item.tobytes()).digest()]
    if isinstance(item, dict):  # Hooks are kept under numbers that count those of the process.
        names = [name for name in item if name not in _INCIDENTAL]
        return [*(name for name in names if isinstance(name, str)), *map(item.get, names)]
    if isinstance(item, list):
        return item
    if isinstance(item, FunctionType):
        code = item.__code__  # Its file does not tell one lambda from the next.
        used = map(item.__globals__.get, code.co_names) if is_users(str(item.__module__)) else ()
        return [code.co_code, code.co_consts, item.__defaults__, item.__closure__, *used]
    if isinstance(item, CellType):
        with suppress(ValueError):  # An empty one.
            return [item.cell_contents]
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, partial):
        return item.func, item.args, item.keywords
    module = type(item).__module__
    if isinstance(item, nn.Module) and module.startswith(("torch.jit", "torch.fx", "torch.ao")):
        return [item.state_dict()]  # The rest of it is compiled, or differs by process.
    if isinstance(item, nn.Module) or module.startswith("sdf_at.") or is_users(module):
        return [getattr(item, "__dict__", None), getattr(type(item), "forward", None)]
    return []


def _source_digests(modules: set[str]) -> list[str]:
    """Of the user's files among these modules, and of those that they import from."""
    pending, files = list(modules), dict[str, str]()
    while pending:
        if (module := pending.pop()) in files or not is_users(module):
            continue
        files[module] = _file_of(module)
        for value in vars(sys.modules[module]).values():
            if isinstance(value, ModuleType):
                pending.append(value.__name__)
            elif isinstance(value, FunctionType | type):
                pending.append(str(value.__module__))
    return sorted(_digest(Path(file)) for file in files.values() if Path(file).is_file())


def _file_of(module: str) -> str:
    return getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or ""


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _plain(tensor: Tensor) -> Tensor:
    return tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
