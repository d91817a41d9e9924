"""A refusal's answer, as a whole command to paste."""

import json
import re
from collections.abc import Sequence

from sdf_at._core.errors import Options
from sdf_at._core.text import shell_command

_IN_TRAINING = {"mean": "finetune_mean", "std": "finetune_std", "source": "finetune"}


def command_with(command: Sequence[str], options: Options) -> str:
    """`command` is the words after `sdf-at`.

    >>> command_with(["evaluate", "my model.pt"], {"mean": [0.5, 0.4], "trust_card": True})
    "sdf-at evaluate 'my model.pt' --mean 0.5 0.4 --trust_card"
    >>> command_with(["train"], {"mean": [0.5, 0.4], "trust_card": True})
    "sdf-at train --finetune_mean '[0.5, 0.4]' --trust_card true"
    >>> command_with(["export", "a.pt", "b.safetensors"], {"source": "a.pt#ema"})
    "sdf-at export 'a.pt#ema' b.safetensors"
    """
    words = ["sdf-at", *command]
    for name, value in options.items():
        if name == "source" and (place := _place_of(str(value).rpartition("#")[0], words)):
            words[place] = str(value)
        elif command[0] == "train":
            words += _in_training(name, value)
        elif value is True:
            words.append(f"--{name}")
        else:
            words += [f"--{name}", *map(str, value if isinstance(value, list) else [value])]
    return shell_command(words)


def _place_of(file: str, words: list[str]) -> int | None:
    """The word that names the file, with or without a key after a `#`."""
    for place, word in enumerate(words[2:], 2):
        if file in (word, word.rpartition("#")[0]):
            return place
    return None


def _in_training(name: str, value: object) -> list[str]:
    text = value if isinstance(value, str) else json.dumps(value)
    if name != "architecture":
        return [f"--{_IN_TRAINING.get(name, name)}", text]
    kind, *arguments = re.split(r",(?=\w+=)", text)
    flags = [f"--model.network.{argument}" for argument in arguments]
    return ["--model.network", f"sdf_at.models.{kind}", *flags]
