"""Find, read and write config files, however they were saved."""

import contextlib
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import yaml

from sdf_at._core.bundled import bundled
from sdf_at._core.errors import InputError
from sdf_at._core.text import say
from sdf_at.migrations import migrate_config

MAX_BYTES = 100_000
MAX_DEPTH = 20
MAX_VALUES = 10_000

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
# A blank one of these is refused, in words of its own.
_SECTIONS = {"base", "format", "data", "model", "callbacks", "trainer", "wandb"}
_INT, _FLOAT, _NULL, _DATE = (
    f"tag:yaml.org,2002:{name}" for name in ("int", "float", "null", "timestamp")
)


class _Loader(yaml.SafeLoader):
    """As YAML 1.2 has it: `1e-3`, and no octal numbers or dates. Also `8/255` and `None`."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own attribute)
        first: [(tag, form) for tag, form in resolvers if tag not in (_INT, _DATE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def _fraction(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> float | str:
    numerator, denominator = map(float, node.value.split("/"))
    return numerator / denominator if denominator else str(node.value)


class _Dumper(yaml.SafeDumper):
    """Quotes text that would be read as another value, such as a folder named 12/21 or 1e3."""


for _tag, _form in {
    _INT: r"[-+]?\d[\d_]*$",
    _FLOAT: rf"{_NUMBER}[eE][-+]?\d+$",
    "!fraction": rf"{_NUMBER} */ *{_NUMBER}$",
    _NULL: "None$",
}.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_form), None)
    _Dumper.add_implicit_resolver(_tag, re.compile(_form), None)
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))
_Loader.add_constructor("!fraction", _fraction)


def dump_config(settings: Any, **style: Any) -> str:
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, **style)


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
    if "base" not in settings:
        return [(path, settings)]
    if not (base := settings.pop("base")):
        raise InputError(f"{path}: base is empty. Name a recipe or a file, or remove the key.")
    return [*read_configs(str(base), (*including, path.resolve())), (path, settings)]


def parse_config(text: str, source: str) -> dict[str, Any]:
    try:
        _check_nodes(text, source)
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
    except RecursionError:
        raise InputError(f"{source}: it nests deeper than {MAX_DEPTH} levels, the limit.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: {str(error).splitlines()[0]}") from error
    except (AttributeError, LookupError, TypeError) as error:  # As from a tag such as !!bool.
        raise InputError(f"{source}: a value is not of its kind ({error}).") from error
    return settings


def _find(name: str, including: tuple[Path, ...]) -> Path:
    known = recipes()
    with contextlib.suppress(OSError, RuntimeError):  # Too long a name, or an unknown user's home.
        path = Path(name).expanduser()
        path = including[-1].parent / path if including else path
        if path.exists() and not path.is_dir():
            return path
    if (bare := re.sub(r"^(\./)?configs/|\.yaml$", "", name.lower())) in known:
        return known[bare]
    raise InputError(f"There is no config file {name}. The recipes are {', '.join(known)}.")


def _check_nodes(text: str, source: str) -> None:
    """Before any alias is expanded. A blank value was more likely forgotten than meant as none."""
    nodes = list(islice(_walk(yaml.compose(text, _Loader), []), MAX_VALUES + 1))
    if len(nodes) > MAX_VALUES:
        raise InputError(f"it has over {MAX_VALUES:,} values with its aliases expanded, the limit.")
    for key, node in nodes:
        if (node.tag, node.value) == (_NULL, "") and key and key not in _SECTIONS:
            message = f"{key} is blank, which means none. Give it a value, or write null"
            say(f"Warning: {source}, line {node.start_mark.line + 1}: {message}.", stderr=True)


def _walk(node: yaml.Node | None, path: list[str]) -> Iterator[tuple[str, yaml.Node]]:
    """Each node, with its dotted key."""
    if len(path) > MAX_DEPTH:
        raise RecursionError
    if node is not None:
        yield ".".join(path), node
    if isinstance(node, yaml.SequenceNode):
        for place, item in enumerate(node.value):
            yield from _walk(item, [*path, str(place)])
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key is a name", problem_mark=key.start_mark)
            if key.value in seen:
                problem = f"the key {key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
            yield from _walk(value, [*path, key.value])
