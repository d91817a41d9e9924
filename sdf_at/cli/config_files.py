"""Find and read config files, however they were saved."""

import codecs
import contextlib
import re
import sys
from pathlib import Path
from typing import Any

import yaml

from sdf_at._core.bundled import bundled
from sdf_at._core.errors import InputError
from sdf_at.cli.blank_values import blank_value_warnings
from sdf_at.migrations import migrate_config

MAX_BYTES = 100_000
MAX_DEPTH = 20
MAX_VALUES = 10_000

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Loader(yaml.SafeLoader):
    """YAML, plus the numbers `1e-3` and `8/255`, less silently repeated keys."""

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


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(rf"{_NUMBER}[eE][-+]?\d+$"), None
)
_Loader.add_implicit_resolver("!fraction", re.compile(rf"{_NUMBER} */ *{_NUMBER}$"), None)
_Loader.add_constructor("!fraction", _fraction)


def load_value(text: str) -> Any:
    """YAML, with numbers as people write them.

    >>> load_value("[1e-3, 8/255]") == [0.001, 8 / 255]
    True
    """
    return yaml.load(text, _Loader)


def recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("configs").glob("*.yaml"))}


def is_resolved(settings: dict[str, Any]) -> bool:
    """Whether a run or --print_config wrote these, which spell out every key."""
    return {"seed", "ema", "finetune", "trainer", "wandb", "callbacks"} <= settings.keys()


def read_layers(name: str, including: tuple[Path, ...] = ()) -> list[tuple[Path, dict[str, Any]]]:
    """A config's settings, after those of the config that it names as its `base`."""
    path = _find(name, including)
    if path.resolve() in including:
        raise InputError(f"{path} is its own base.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a config.")
    settings = parse_config(text := _decode(content, path), str(path))
    for warning in blank_value_warnings(yaml.compose(text, _Loader)):
        print(f"Warning: {path}, {warning}", file=sys.stderr)
    if "base" not in settings:
        return [(path, settings)]
    if not (base := settings.pop("base")):
        raise InputError(f"{path}: base is empty. Name a recipe or a file, or remove the key.")
    return [*read_layers(str(base), (*including, path.resolve())), (path, settings)]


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


def _decode(content: bytes, path: Path) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(content[:2].find(0), "utf-8-sig")
    text = content.decode(next(marked, unmarked), errors="replace").replace("\xa0", " ")
    for number, line in enumerate(text.splitlines(), 1):
        # A legacy code page does no harm in a comment; in a value, it would be a guess.
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}, line {number}: this is not UTF-8 text. Save it as UTF-8.")
    return text.rstrip("\x1a\0")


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
