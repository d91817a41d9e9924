"""A refusal's answer, as a whole command to paste."""

import json
import shlex
from collections.abc import Sequence

from sdf_at._core.errors import Options

_IN_TRAINING = {"mean": "finetune_mean", "std": "finetune_std"}


def command_with(command: Sequence[str], options: Options) -> str:
    """`command` is the words after `sdf-at`.

    >>> command_with(["evaluate", "my model.pt"], {"mean": [0.5, 0.4], "trust_card": True})
    "sdf-at evaluate 'my model.pt' --mean 0.5 0.4 --trust_card"
    >>> command_with(["train"], {"mean": [0.5, 0.4], "trust_card": True})
    "sdf-at train --finetune_mean '[0.5, 0.4]' --trust_card true"
    """
    words = ["sdf-at", *command]
    for name, value in options.items():
        if command[0] == "train":
            text = value if isinstance(value, str) else json.dumps(value)
            words += [f"--{_IN_TRAINING.get(name, name)}", text]
        elif value is True:
            words.append(f"--{name}")
        else:
            words += [f"--{name}", *map(str, value if isinstance(value, list) else [value])]
    return shlex.join(words)
