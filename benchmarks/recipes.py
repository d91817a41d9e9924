"""A recipe's settings, as `sdf-at train --print_config` gives them."""

import contextlib
import io
import pkgutil
from typing import Any

import yaml

from sdf_at.cli import main
from sdf_at.training import Adversary


def resolved(recipe: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(["train", "--config", recipe, "--print_config"])
    return yaml.safe_load(text.getvalue())


def adversary_of(settings: dict[str, Any]) -> Adversary:
    adversary = settings["model"]["adversary"]
    return pkgutil.resolve_name(adversary["class_path"])(**adversary["init_args"])
