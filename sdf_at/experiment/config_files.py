"""Find, read and write config files, however they were saved."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import chardet
import yaml

from sdf_at._core.bundled import bundled
from sdf_at._core.errors import InputError
from sdf_at.migrations import migrate_config

MAX_BYTES = 100_000
MAX_DEPTH = 20
MAX_VALUES = 10_000

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
# A blank one of these is refused, in words of its own.
_SECTIONS = {"base", "format", "data", "model", "callbacks", "trainer", "wandb"}
_INT, _NULL = "tag:yaml.org,2002:int", "tag:yaml.org,2002:null"


class _Loader(yaml.SafeLoader):
    """YAML with `1e-3`, `8/255` and `None`, and with no octal numbers or repeated keys."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own attribute)
        first: [(tag, form) for tag, form in resolvers if tag != _INT]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            problem = f"this is no valid {node.tag.rpartition(':')[2]}; put text in quotes"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from error


def _fraction(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> float | str:
    numerator, denominator = map(float, node.value.split("/"))
    return numerator / denominator if denominator else str(node.value)


class _Dumper(yaml.SafeDumper):
    """Quotes text that would be read as another value, such as a folder named 12/21 or 1e3."""


for _tag, _form in {
    _INT: r"[-+]?\d[\d_]*$",
    "tag:yaml.org,2002:float": rf"{_NUMBER}[eE][-+]?\d+$",
    "!fraction": rf"{_NUMBER} */ *{_NUMBER}$",
    _NULL: "None$",
}.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_form), None)
    _Dumper.add_implicit_resolver(_tag, re.compile(_form), None)
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))
_Loader.add_constructor("!fraction", _fraction)


def dump_config(settings: dict[str, Any]) -> str:
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def load_value(text: str) -> Any:
    """YAML, with numbers as people write them.

    >>> load_value("[1e-3, 8/255, 060]") == [0.001, 8 / 255, 60]
    True
    """
    return yaml.load(text, _Loader)


def recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("configs").glob("*.yaml"))}


def read_configs(name: str, including: tuple[Path, ...] = ()) -> list[tuple[Path, dict[str, Any]]]:
    """A config's settings, after those of the config that it names as its `base`."""
    path = _find(name, including)
    if path.resolve() in including:
        raise InputError(f"{path} is its own base.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a config.")
    text = content.decode(chardet.detect(content)["encoding"] or "utf-8", errors="replace")
    text = text.replace("\xa0", " ").rstrip("\x1a\0")  # As web pages and old editors leave them.
    settings = parse_config(text, str(path))
    for key, line in _blank_keys(yaml.compose(text, _Loader)):
        message = f"{key} is blank, which means none. Give it a value, or write null"
        print(f"Warning: {path}, line {line}: {message}.", file=sys.stderr)
    if "base" not in settings:
        return [(path, settings)]
    if not (base := settings.pop("base")):
        raise InputError(f"{path}: base is empty. Name a recipe or a file, or remove the key.")
    return [*read_configs(str(base), (*including, path.resolve())), (path, settings)]


def parse_config(text: str, source: str) -> dict[str, Any]:
    try:
        _check_nesting(text)
        settings = load_value(text)
        if settings is None:  # The defaults would start a run of days.
            raise InputError("it holds no settings.")
        if not isinstance(settings, dict):
            raise InputError("a config is a mapping of keys to values.")
        settings = migrate_config(settings)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cure = " Indent with spaces, not tabs." if r"'\t'" in str(error.problem) else ""
        raise InputError(f"{source}{line}: {error.problem}.{cure}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: {str(error).splitlines()[0]}") from error
    return settings


def _find(name: str, including: tuple[Path, ...]) -> Path:
    known = recipes()
    with contextlib.suppress(OSError, RuntimeError):  # Too long a name, or an unknown user's home.
        path = Path(name).expanduser()
        path = including[-1].parent / path if including else path
        if path.exists() and not path.is_dir():
            return path
    if (bare := re.sub(r"^(\./)?configs/|\.yaml$", "", name)) in known:
        return known[bare]
    raise InputError(f"There is no config file {name}. The recipes are {', '.join(known)}.")


def _blank_keys(node: yaml.Node | None, prefix: str = "") -> Iterator[tuple[str, int]]:
    """With their lines. A value left blank was more likely forgotten than meant as none."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _blank_keys(item, prefix)
    elif isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            key = f"{prefix}{name.value}"
            if (value.tag, value.value) == (_NULL, "") and key not in _SECTIONS:
                yield key, name.start_mark.line + 1
            yield from _blank_keys(value, f"{key}.")


def _check_nesting(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"it nests deeper than {MAX_DEPTH} levels, the limit.")
    _check_size(yaml.compose(text, _Loader))


def _check_size(root: yaml.Node | None) -> None:
    """Count nodes as aliases would expand them, before anything is expanded."""
    pending: list[Any] = [root] if root else []
    for _ in range(MAX_VALUES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.MappingNode):
            pending += [part for pair in node.value for part in pair]
        elif isinstance(node, yaml.SequenceNode):
            pending += node.value
    raise InputError(f"it has over {MAX_VALUES:,} values with its aliases expanded, the limit.")
