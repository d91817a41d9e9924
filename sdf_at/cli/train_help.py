"""The help of `sdf-at train`: one screen, and each section's keys on request."""

import argparse
import difflib
import json
import textwrap
from typing import Any

from sdf_at._core.bundled import SHIPPED_MODELS
from sdf_at._core.errors import InputError
from sdf_at.experiment.config_files import recipes

_WIDTH = 80
_SECTIONS = ("data", "model", "callbacks", "trainer", "wandb")
_OVERVIEW = """\
usage: sdf-at train [--config RECIPE_OR_FILE]... [--KEY VALUE]...
Train on clean images, then on adversarial ones. Flags override these recipes:
{recipes}
and those of the shipped models, which `sdf-at models` describes:
  {shipped}
  --data.root DIR       your images; or your own class: --data mine.MyDataModule
  --threat NORM:RADIUS  what to be robust against, as in linf:8/255 or l2:0.5
  --finetune MODEL      start from a file, timm:NAME, hf:NAME or wandb://...
  --resume RUN          continue a run's folder or checkpoint (also --ckpt_path)
  --dry_run true        rehearse the whole run in a few steps, and keep nothing
  --print_config        show all values; set one as --model.adversarial.epochs 9
  --help TOPIC          explain keys: {topics}"""


def overview() -> list[str]:
    """A recipe is described by the first line of its file."""
    width = max(map(len, recipes()))
    lines = [
        f"  {name:{width}} {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}"
        for name, path in recipes().items()
        if name not in SHIPPED_MODELS
    ]
    shipped, topics = ", ".join(SHIPPED_MODELS), " ".join(("run", *_SECTIONS, "all"))
    return _OVERVIEW.format(recipes="\n".join(lines), shipped=shipped, topics=topics).splitlines()


def keys_under(topic: str, parser: Any, values: dict[str, Any]) -> list[str]:
    """`topic` is a key or its start, `run` for the keys in no section, or `all`."""
    actions = [
        action
        for action in parser._actions  # noqa: SLF001 (argparse has no other list of them)
        if action.help != argparse.SUPPRESS and action.dest in values
        if action.metavar != "CONFIG"
    ]
    topic = topic.removeprefix("--")
    chosen = [
        action
        for action in actions
        if topic == "all"
        or f"{action.dest}.".startswith(f"{topic}.")
        or (topic == "run" and "." not in action.dest)
    ]
    if not chosen:
        known = [*_SECTIONS, *(action.dest for action in actions)]
        nearest = difflib.get_close_matches(topic, known, 1)
        guess = f" Did you mean {nearest[0]}?" if nearest else ""
        raise InputError(f"There is no help on {topic}.{guess}")
    return [line for action in chosen for line in _entry(action, values[action.dest])]


def _entry(action: argparse.Action, value: Any) -> list[str]:
    purpose = " ".join((action.help or "").split("\n\n")[0].split()).replace("%%", "%")
    if isinstance(value, str) and value.startswith(("sdf_at.", "torch.")):
        purpose += f" Its arguments: --{action.dest}.help CLASS"
    shown = value if isinstance(value, str) else json.dumps(value, default=str)
    lines = textwrap.wrap(purpose, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return [f"--{action.dest} {shown}", *lines]
