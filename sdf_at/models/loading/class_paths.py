"""Find the class that a card names, and decide whether it may be imported before it is."""

import ast
import builtins
import importlib.util
import pkgutil
import re
import sys
from importlib import metadata
from pathlib import Path

from torch import nn

from sdf_at._core.errors import InputError

# Their constructors only make layers. Other installed packages' may fetch or read anything.
_LAYER_LIBRARIES = ("torch.nn.", "torchvision.models.", "timm.models.")
_DOTTED_NAME = re.compile(r"[^\W\d]\w*([.:][^\W\d]\w*){1,20}")
_MOST_REEXPORTS = 5


class NeedsTrustError(InputError):
    """A card asks for something that only its author's word can make safe."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. If you trust the file, add --trust_card (--trust_card=true in training, "
            "trust_card=True in Python); or name the network yourself with --architecture."
        )


def is_from_a_layer_library(kind: type) -> bool:
    return f"{kind.__module__}.".startswith(_LAYER_LIBRARIES)


def own_source(path: str) -> Path | None:
    """The user's own file that is seen to define the class. None for a layer library's class."""
    if not _DOTTED_NAME.fullmatch(path):
        raise InputError(f"its architecture, {path[:80]!r}, is not the path of a class.")
    is_library = path.startswith(_LAYER_LIBRARIES)
    return None if is_library else _check_is_own_class(path, re.split("[.:]", path))


def import_class(path: str, *, trusted: bool) -> type[nn.Module]:
    """This runs the class's module, so ask `own_source` first unless the path is trusted."""
    try:
        kind = pkgutil.resolve_name(path)
    except (Exception, SystemExit) as error:  # A script may end in any way when it is imported.
        raise InputError(f"its architecture, {path}, cannot be imported: {error!r}.") from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise _not_a_network(path)
    if path.startswith(_LAYER_LIBRARIES) and not (trusted or is_from_a_layer_library(kind)):
        raise NeedsTrustError(f"its architecture, {path}, is not one of that library's layers")
    return kind


def _not_a_network(path: str) -> InputError:
    return InputError(f"its architecture, {path}, is not a torch.nn.Module class.")


def _check_is_own_class(path: str, parts: list[str], reexports: int = 0) -> Path:
    if parts[0] in sys.stdlib_module_names or parts[0] == "sdf_at" or reexports > _MOST_REEXPORTS:
        raise _not_a_network(path)
    # A script's or a notebook's own class is imported already, and may have no source to find.
    scope = getattr(sys.modules.get(module := ".".join(parts[:-1])), "__dict__", {})
    if isinstance(kind := scope.get(parts[-1]), type) and kind.__module__ == module:
        _check_is_own_file(path, parts[0], source := Path(scope.get("__file__") or module))
        return source
    source, module_parts = _find_source(path, parts)
    _check_is_own_file(path, parts[0], source)
    try:
        tree = ast.parse(source.read_bytes())
    except (OSError, SyntaxError, ValueError):
        raise NeedsTrustError(f"the source of its architecture, {path}, cannot be read") from None
    names = parts[len(module_parts) :]
    package = module_parts if source.name == "__init__.py" else module_parts[:-1]
    imported = _imported_names(tree, package)
    classes = {node.name: node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}
    if names and all(name in classes for name in names):
        if not _may_be_a_network(names[-1], classes, imported):
            raise _not_a_network(path)
    elif len(names) == 1 and names[0] in imported:
        return _check_is_own_class(path, imported[names[0]], reexports + 1)
    else:
        raise NeedsTrustError(f"its architecture, {path}, is no class that {source} defines")
    return source


def _find_source(path: str, parts: list[str]) -> tuple[Path, list[str]]:
    """The deepest module's file, and its name. Finding a top-level name imports nothing."""
    try:
        spec = importlib.util.find_spec(parts[0])
    except (ImportError, ValueError):
        spec = None
    source = Path(spec.origin) if spec and spec.origin else None
    folders = [Path(folder) for folder in (spec and spec.submodule_search_locations) or ()]
    depth = 1
    for part in parts[1:-1]:
        files = [f / name for f in folders for name in (f"{part}/__init__.py", f"{part}.py")]
        folders = [folder / part for folder in folders if (folder / part).is_dir()]
        file = next(filter(Path.is_file, files), None)
        if file is None and not folders:
            break
        source, depth = file, depth + 1
    if source is None:
        raise InputError(
            f"its architecture, {path}, cannot be imported: there is no such module. Run from the "
            "folder that holds it, or give --architecture."
        )
    return source, parts[:depth]


def _check_is_own_file(path: str, package: str, source: Path) -> None:
    """A package that pip took from a folder or a repository, not from an index, is the user's."""
    if not {"site-packages", "dist-packages"} & set(source.parts):
        return
    for one in map(metadata.distribution, metadata.packages_distributions().get(package, ())):
        # Conda's packages name the folder that they were built in, which is not on this machine.
        if one.read_text("direct_url.json") and "conda" not in (one.read_text("INSTALLER") or ""):
            return
    raise NeedsTrustError(
        f"its architecture, {path}, belongs to the installed package {package}, whose "
        "constructors may read or download anything"
    )


def _imported_names(tree: ast.AST, package: list[str]) -> dict[str, list[str]]:
    """Each name that the source imports, with the parts of its full path."""
    names = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                names[alias.asname or alias.name.partition(".")[0]] = alias.name.split(".")
        elif isinstance(node, ast.ImportFrom):
            origin = package[: len(package) - node.level + 1] if node.level else []
            origin = origin + (node.module.split(".") if node.module else [])
            names |= {alias.asname or alias.name: [*origin, alias.name] for alias in node.names}
    return names


def _may_be_a_network(
    name: str, classes: dict[str, ast.ClassDef], imported: dict[str, list[str]]
) -> bool:
    """Whether the class descends from something that is neither built in nor standard."""
    others = {key: node for key, node in classes.items() if key != name}
    roots = (re.split(r"\W", ast.unparse(base))[0] for base in classes[name].bases)
    return any(
        _may_be_a_network(root, others, imported)
        if root in others
        else imported.get(root, [root])[0] not in {*sys.stdlib_module_names, *dir(builtins)}
        for root in roots
    )
