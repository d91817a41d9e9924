"""A recipe's settings, as `sdf-at train --print_config` gives them, and a watch for its steps."""

import contextlib
import io
import pkgutil
import time
from collections import defaultdict
from typing import Any

import yaml
from lightning import Callback, Trainer

from sdf_at.cli import main
from sdf_at.training import Adversary

TRAINING_IMAGES = 45_000  # of CIFAR-10, beside the default validation images
STEP_ENDS = defaultdict[int, list[float]](list)  # by epoch


class Stopwatch(Callback):
    """A run builds its own callbacks, so this one writes to `STEP_ENDS`."""

    def on_train_batch_end(self, trainer: Trainer, *batch: Any) -> None:
        STEP_ENDS[trainer.current_epoch].append(time.perf_counter())


def resolved(recipe: str, *flags: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(["train", "--config", recipe, *flags, "--print_config"])
    return yaml.safe_load(text.getvalue())


def adversary_of(settings: dict[str, Any]) -> Adversary:
    adversary = settings["model"]["adversary"]
    return pkgutil.resolve_name(adversary["class_path"])(**adversary["init_args"])
