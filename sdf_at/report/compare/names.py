"""Name each experiment by its folders, or by the settings that set it apart."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from sdf_at.report.recipe import plain

Settings = Mapping[str, Any]

# What a reader asks first. A value of one of these speaks for itself.
_LEADING = (
    "evaluate.model",
    "effort",
    "model.adversary",
    "model.objective",
    "model.network",
    "threat",
)
_SECTIONS = ("model", "data", "finetune", "ema", "evaluate", "trainer", "callbacks")
_UNSPOKEN = ("model", "data", "evaluate", "trainer", "callbacks")


def shared_name(names: list[str]) -> str:
    """What the names of an experiment's seeds have in common.

    >>> shared_name(["sdf-seed10", "sdf-seed11"]), shared_name(["a", "b"])
    ('sdf', 'a, b')
    """
    if len(set(names)) == 1:
        return names[0]
    start = os.path.commonprefix(names)  # noqa: RUF071 (they are names, not paths)
    return re.sub(r"[-_. /]*(seed[-_=]?)?\d*$", "", start) or ", ".join(names)


def differing(settings: Sequence[Settings]) -> list[str]:
    """The keys that are not the same in all, with the most telling first."""

    def place(key: str) -> tuple[int, int]:
        section = key.partition(".")[0]
        return (*_LEADING, key).index(key), (*_SECTIONS, section).index(section)

    keys = dict.fromkeys(key for one in settings for key in one)
    return sorted((key for key in keys if len(_by_value(settings, key)) > 1), key=place)


def telling_keys(settings: Sequence[Settings]) -> list[list[str]]:
    """For each, just enough of its keys to tell it from the others.

    >>> telling_keys([{"a": 1, "b": 1}, {"a": 2, "b": 2}, {"a": 2, "b": 3}])
    [['a'], ['a', 'b'], ['a', 'b']]
    """
    found: list[list[str]] = [[] for _ in settings]
    for key in differing(settings)[:1]:
        for places in _by_value(settings, key).values():
            further = telling_keys([settings[place] for place in places])
            for place, keys in zip(places, further, strict=True):
                found[place] = [key, *keys] if key in settings[place] else keys
    return found


def name_of(settings: Settings, keys: Sequence[str]) -> str:
    """The values of these keys, in words.

    >>> name_of({"model.adversary": "a.PGD", "ema": None}, ["model.adversary", "ema"])
    'PGD, no ema'
    """
    return ", ".join(_phrase(key, settings[key]) for key in keys)


def _by_value(settings: Sequence[Settings], key: str) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, one in enumerate(settings):
        places.setdefault(repr(one.get(key)), []).append(place)
    return places


def _phrase(key: str, value: Any) -> str:
    if key in _LEADING and isinstance(value, str):
        if key == "threat":
            return value.replace(":", " ")
        return value.rpartition(".")[2] if key.startswith("model.") else value
    section, _, rest = key.partition(".")
    words = (rest if rest and section in _UNSPOKEN else key).replace(".", " ").replace("_", " ")
    if value is None or isinstance(value, bool):
        return words if value else f"no {words}"
    return f"{words} {plain(value)}"
