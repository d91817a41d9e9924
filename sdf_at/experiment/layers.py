"""A run's settings come in layers, and a later one wins: recipes, the user's files, then flags."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from sdf_at.experiment.config_files import load_value, read_configs, recipes

COMMAND_LINE = "On the command line"
# A value of one of these is a name, even if it looks like a fraction.
_TEXT_KEYS = (
    *("output", "root", "extra", "column", "finetune", "name", "project", "entity"),
    *("path", "dir", "folder"),
)
_EVERY_KEY = {"seed", "ema", "finetune", "trainer", "wandb", "callbacks"}


@dataclass(frozen=True)
class Layer:
    """Settings from one place.

    Attributes:
        settings: As in a config file. Those of the command line are also in `flags`, as
            `--key=value`, because the parser needs their order and their text.
        is_recipe: Whether it is a whole recipe, ours or a stored run's. Its lengths are then for
            its own threat model, and its network is for its own data.
    """

    source: str
    settings: Mapping[str, Any]
    is_recipe: bool = False
    flags: Sequence[str] = ()

    @property
    def flat(self) -> dict[str, Any]:
        return flattened(self.settings)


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
    joined: list[str] = []
    for word in arguments:
        is_open = joined and joined[-1].startswith("--") and "=" not in joined[-1]
        if is_open and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    flags, settings = list[str](), dict[str, Any]()
    for flag in joined:
        key, has_value, text = flag.removeprefix("--").partition("=")
        if flag.startswith("--") and has_value:
            value, text = _value_and_text(key, text)
            settings |= flattened({key: value})
            flag = f"--{key}={text}"
        flags.append(flag)
    return Layer(COMMAND_LINE, settings, flags=flags)


def _value_and_text(key: str, text: str) -> tuple[Any, str]:
    """The text is rewritten only where the parser would read it otherwise."""
    if key.endswith(_TEXT_KEYS) and not key.endswith("class_path"):
        return (None, "null") if text in ("None", "null") else (text, text)
    if text.endswith((".yaml", ".yml", ".json")) and Path(text).is_file():
        value = read_configs(text)[-1][1]
        return value, json.dumps(value) if key.split(".")[0] in ("data", "model") else text
    try:
        value, plain = load_value(text), yaml.safe_load(text)
    except (yaml.YAMLError, ValueError):
        return text, text  # The parser will say what is wrong with it.
    return value, text if repr(value) == repr(plain) else json.dumps(value)
