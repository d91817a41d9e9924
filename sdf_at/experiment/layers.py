"""A run's settings come in layers, and a later one wins: recipes, the user's files, then flags."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import yaml

from sdf_at.experiment.config_files import dump_config, load_value, read_configs, recipes

COMMAND_LINE = "On the command line"
# A value of one of these is a name, even if it looks like a fraction.
_TEXT_KEYS = (
    *("output", "root", "extra", "column", "finetune", "name", "project", "entity"),
    "recipe",
    *("path", "dir", "folder"),
)
_EVERY_KEY = {"seed", "ema", "finetune", "trainer", "wandb", "callbacks"}


@dataclass(frozen=True)
class Layer:
    """Settings from one place.

    Attributes:
        settings: As in a config file.
        is_recipe: Whether it is a whole recipe, ours or a stored run's. Its lengths are then for
            its own threat model, and its network is for its own data.
        typed: The command line's keys and values once more, as the parser needs their order. A
            single value is still text, as only the parser knows its type. A stray word has none.
    """

    source: str
    settings: Mapping[str, Any]
    is_recipe: bool = False
    typed: Sequence[tuple[str, Any]] = ()

    @property
    def flat(self) -> dict[str, Any]:
        return flattened(self.settings)

    @property
    def flags(self) -> list[str]:
        return [_flag(key, value) for key, value in self.typed]

    def rewritten(self, change: Callable[[str, Any], tuple[str, Any]]) -> Self:
        """`change` takes each outermost key with its value, and gives new ones."""
        settings = dict(change(*item) for item in self.settings.items())
        return replace(self, settings=settings, typed=[change(*item) for item in self.typed])


def _flag(key: str, value: Any) -> str:
    if value is None:
        return key
    if not isinstance(value, str):
        value = dump_config(value, default_flow_style=True).strip()
    return f"--{key}={value}"


def flattened(settings: Mapping[str, Any]) -> dict[str, Any]:
    """By the keys of their flags. A class stands under its own key, with its arguments below.

    >>> flattened({"model": {"adversary": {"class_path": "PGD", "init_args": {"steps": 3}}}})
    {'model.adversary': 'PGD', 'model.adversary.steps': 3}
    """

    def leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
        if not isinstance(value, Mapping):
            yield re.sub(r"\.(init_args|class_path)\b", "", key), value
            return
        for name, item in value.items():
            yield from leaves(item, f"{key}.{name}" if key else str(name))

    return dict(leaves(settings, ""))


def merged(layers: Iterable[Layer]) -> dict[str, Any]:
    return {key: value for layer in layers for key, value in layer.flat.items()}


def above_recipes(layers: Iterable[Layer]) -> dict[str, Any]:
    """The user's settings that no later recipe replaces."""
    settings: dict[str, Any] = {}
    for layer in layers:
        flat = layer.flat
        settings = {key: value for key, value in settings.items() if key not in flat}
        if not layer.is_recipe:
            settings |= flat
    return settings


def file_layers(name: str) -> list[Layer]:
    """A recipe or a file, after its bases. One that spells out every key is a run's own."""
    ours = recipes().values()
    return [
        Layer(str(path), settings, is_recipe=path in ours or settings.keys() >= _EVERY_KEY)
        for path, settings in read_configs(name)
    ]


def flag_layer(arguments: Sequence[str]) -> Layer:
    """Each flag is joined with its value, which is read as it would be in a file.

    >>> flag_layer(["--ema", "1/2", "--output=12/21", "--finetune=None"]).flags
    ['--ema=0.5', '--output=12/21', '--finetune=null']
    """
    words, typed, settings = list(arguments), list[tuple[str, Any]](), dict[str, Any]()
    while words:
        word = words.pop(0)
        if word.startswith("--") and "=" not in word and words and not words[0].startswith("--"):
            word += f"={words.pop(0)}"
        if not (word.startswith("--") and "=" in word):
            typed.append((word, None))
            continue
        key, _, text = word.removeprefix("--").partition("=")
        value, for_parser = _read(key, text)
        settings |= flattened({key: value})
        typed.append((key, for_parser))
    return Layer(COMMAND_LINE, settings, typed=typed)


def _read(key: str, text: str) -> tuple[Any, Any]:
    """The value, and what the parser gets, which knows neither fractions nor `None`."""
    if text in ("None", "null"):
        return None, "null"
    if key.endswith(_TEXT_KEYS) and not key.endswith("class_path"):
        return text, text
    if text.endswith((".yaml", ".yml", ".json")) and Path(text).is_file():
        value = read_configs(text)[-1][1]
        return value, value if key.split(".")[0] in ("data", "model") else text
    try:
        value = load_value(text)
    except (yaml.YAMLError, ValueError):
        return text, text  # The parser will say what is wrong with it.
    if isinstance(value, float) and "/" in text:
        return value, str(value)
    is_nested = text.lstrip().startswith(("[", "{"))
    return value, value if is_nested else text
