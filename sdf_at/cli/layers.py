"""A run's settings come in layers: its stored config, the config files, and then the flags."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from sdf_at.cli.config_files import load_value


@dataclass
class FileLayer:
    source: str
    settings: dict[str, Any]


def joined_flags(arguments: list[str]) -> list[str]:
    """Each flag with its value, in one word.

    >>> joined_flags(["--seed", "3", "--ema=0.9", "stray"])
    ['--seed=3', '--ema=0.9', 'stray']
    """
    flags: list[str] = []
    for word in arguments:
        is_open = flags and flags[-1].startswith("--") and "=" not in flags[-1]
        if is_open and not word.startswith("--"):
            flags[-1] += f"={word}"
        else:
            flags.append(word)
    return flags


def keys_and_values(flags: list[str]) -> Iterator[tuple[str, str, str]]:
    """Each joined flag, with its key and its value's text."""
    for flag in flags:
        key, _, text = flag.partition("=")
        yield flag, key.removeprefix("--") if flag.startswith("--") else "", text


def keys_in(value: Any, key: str = "") -> Iterator[str]:
    """The keys that a value sets, with no `init_args` in them.

    >>> list(keys_in({"adversary": {"init_args": {"cap": 1}}, "awp": 0}, "model"))
    ['model.adversary.cap', 'model.awp']
    """
    if not isinstance(value, dict):
        yield key.replace(".init_args", "")
        return
    for name, item in value.items():
        yield from keys_in(item, f"{key}.{name}" if key else str(name))


def value_of(text: str) -> Any:
    try:
        return load_value(text)
    except yaml.YAMLError:
        return text  # The parser will say what is wrong with it.


def rewrite(
    key: str, change: Callable[[Any], Any], files: list[FileLayer], flags: list[str]
) -> list[str]:
    """Change the value of `SECTION.NAME` wherever it is set or added to. Returns the new flags."""
    section, name = key.split(".")
    for layer in files:
        for holder, own in ((layer.settings, key), (layer.settings.get(section), name)):
            for form in (own, f"{own}+"):
                if isinstance(holder, dict) and form in holder:
                    holder[form] = change(holder[form])
    return [
        f"--{found}={json.dumps(change(value_of(text)))}"
        if found.removesuffix("+") == key and isinstance(change(value_of(text)), dict | list)
        else flag
        for flag, found, text in keys_and_values(flags)
    ]
