"""A run to continue: where it stands, and which settings it can go on under."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import yaml
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import CONFIG, EXPORT, LAST
from sdf_at._core.threat import threat_models
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.config_files import parse_config
from sdf_at.experiment.layers import flattened
from sdf_at.migrations import migrate_checkpoint
from sdf_at.models import (
    CARD_KEY,
    Card,
    NeedsTrustError,
    check_options,
    imported_already,
    newest_good_checkpoint,
    read_pickled,
)
from sdf_at.report.run_files import Parent

_MODEL_CHECKPOINTS = ("metrics", "version_0", "checkpoints")  # Where Lightning puts a user's.
_CODE_PATH = re.compile(r"(?P<package>[^\W\d]\w*)([.:]\w+)+")
_FINETUNE = "To start another run from its weights, use --finetune."
# The settings that shape the weights. Where the data is does not: its fingerprint tells more.
_SHAPES_WEIGHTS = re.compile(
    r"threat|seed|ema|mixed_precision|finetune.*|model(?!\.adversarial\.epochs).*"
    r"|data\.(?!workers|root|extra$).*"
    r"|trainer\.(precision|gradient_clip.*|accumulate.*|limit_train_batches|sync_batchnorm)"
)


@dataclass(frozen=True)
class Resumed:
    """One that died in its first epoch has a config and no checkpoint.

    Attributes:
        config: Its newest settings. A checkpoint that a user's own Trainer wrote has none.
        trained_under: The settings that its checkpoint was written under, by their flags' keys.
        last_row: What its checkpoint's epoch logged of training.
        log: The text of its metrics.csv when the checkpoint was written.
        address: That of the W&B artifact that the checkpoint came from.
    """

    folder: Path
    config: dict[str, Any]
    checkpoint: Path | None = None
    card: Card | None = None
    epochs: int = 0
    steps: int = 0
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    source_notes: list[str] = field(default_factory=list)
    trained_under: dict[str, Any] = field(default_factory=dict)
    has_stopped_early: bool = False
    last_row: dict[str, float] = field(default_factory=dict)
    log: str = field(default="", repr=False)
    address: str | None = None

    @classmethod
    def find(cls, path: Path, given: Mapping[str, Any] | None = None) -> Self:
        """`given` are the settings of the user's own files and flags, by their keys."""
        checkpoint = path / LAST if path.is_dir() else path
        if not checkpoint.is_file():
            if (config := stored_config(path)) is None:
                raise InputError(f"{path} is neither a run's folder nor a checkpoint, to resume.")
            _check_is_untrained(path)
            return cls(path, config)
        folder = checkpoint.parent
        if folder.parts[-len(_MODEL_CHECKPOINTS) :] == _MODEL_CHECKPOINTS:
            folder = folder.parents[len(_MODEL_CHECKPOINTS) - 1]
        content = _read_checkpoint(checkpoint)
        own = content[CARD_KEY]
        config = parse_config(own["config"], "The run's config") if own.get("config") else {}
        # A resume's flags are in the folder's config at once, and in a checkpoint an epoch later.
        newest = stored_config(folder) if config and checkpoint == folder / LAST else None
        if config and not newest and not (given or {}).get("trust_card"):
            readable = stored_config(folder) or {}
            _check_runs_no_code(checkpoint, config, {*_texts(given), *_texts(readable)})
            config["trust_card"] = readable.get("trust_card", False)
        return cls(
            folder,
            newest or config,
            checkpoint,
            Card.from_stored(own["model"]),
            epochs=content["epoch"] + 1 if content["global_step"] else 0,
            steps=content["global_step"],
            shapes={key: tuple(value.shape) for key, value in content["state_dict"].items()},
            source_notes=own.get("source_notes", []),
            trained_under=flattened(config),
            has_stopped_early=bool(own.get("stopped_early")),
            last_row=own.get("last_row", {}),
            log=own.get("log", ""),
        )

    def as_parent(self) -> Parent:
        return Parent(self.address or str((self.checkpoint or self.folder).resolve()), self.epochs)

    def continues_in_place(self, output: Path | None) -> bool:
        """Going back to an earlier checkpoint, or to a copied one, starts a new folder."""
        is_newest = self.checkpoint in (None, self.folder / LAST)
        is_same = output is None or output.resolve() == self.folder.resolve()
        return is_newest and is_same and stored_config(self.folder) is not None

    def changed_keys(self, config: TrainConfig) -> list[str]:
        before, now = self.trained_under, flattened(config.stored())
        changed = [key for key in before if key in now and before[key] != now[key]]
        if "threat" in changed and threat_models(before["threat"]) == config.threats:
            changed.remove("threat")
        return changed

    def stays_stopped(self, config: TrainConfig) -> bool:
        """A run that EarlyStopping or a collapse ended stays ended, until a setting is changed."""
        return self.has_stopped_early and not self.changed_keys(config)

    def trains_on(self, config: TrainConfig) -> bool:
        is_out_of_steps = 0 <= config.trainer["max_steps"] <= self.steps
        return not (config.epochs <= self.epochs or is_out_of_steps or self.stays_stopped(config))

    def check_can_continue(
        self, config: TrainConfig, asked: Mapping[str, Any], module: nn.Module
    ) -> None:
        """Old weights must never be recorded under settings that they were not trained by."""
        if self.checkpoint is None:
            return
        shapes = {key: tuple(value.shape) for key, value in module.state_dict().items()}
        if differing := sorted({key for key, _ in shapes.items() ^ self.shapes.items()}):
            raise InputError(
                f"{self.checkpoint} does not fit these settings: {differing[0]} is missing or has "
                "another shape. A resumed run keeps its network, its classes and any weights of "
                f"its objective. {_FINETUNE}"
            )
        if config.epochs < self.epochs:
            raise InputError(
                f"The checkpoint has {self.epochs} epochs behind it, but these settings end after "
                f"{config.epochs}. Raise the epochs, or start from its weights with --finetune."
            )
        for key in self.changed_keys(config):
            if cause := self._why_too_late(key, config, asked):
                raise InputError(
                    f"{key} cannot change from {self.trained_under[key]}: {cause}. {_FINETUNE}"
                )

    def _why_too_late(self, key: str, config: TrainConfig, asked: Mapping[str, Any]) -> str | None:
        clean_epochs = config.model["clean"]["epochs"]
        if key in ("model.clean.epochs", "finetune_clean_epochs"):
            done = min(self.epochs, self.trained_under["model.clean.epochs"])
            if min(self.epochs, clean_epochs) != done:
                return f"{done} of the checkpoint's {self.epochs} epochs were clean"
        elif key.startswith("finetune") and key in asked:
            return "the checkpoint has its own weights"
        elif key.startswith("model.clean.") and key in asked and self.epochs >= clean_epochs:
            return "the clean phase is over"
        elif _SHAPES_WEIGHTS.fullmatch(key) and not self.trains_on(config):
            return "no epoch is left to train under it, unless you raise model.adversarial.epochs"
        return None


def stored_config(folder: Path) -> dict[str, Any] | None:
    """The config that a run has written there. A user's own file of that name has no format."""
    path = folder / CONFIG
    text = path.read_text(encoding="utf-8-sig", errors="replace") if path.is_file() else ""
    return parse_config(text, str(path)) if re.search(r"(?m)^format: ", text) else None


def _check_runs_no_code(checkpoint: Path, config: dict[str, Any], readable: set[str]) -> None:
    """Nobody has read the config inside a checkpoint, so it gets the rule of a model's card."""
    model = config.get("model", {})
    network = model.get("init_args", model).get("network") or {}
    # A fine-tune's source is opened again only for a network that no config describes.
    files = {"data.root", "data.extra", *(["finetune"] if network else [])}
    values = [value for key, value in flattened(config).items() if key not in files]
    for text in sorted({*_texts(values)} - readable):
        path = _CODE_PATH.fullmatch(text)
        is_code = path and (path["package"] in sys.modules or find_spec(path["package"]))
        if is_code and not imported_already(text):
            raise NeedsTrustError(f"Only {checkpoint} names {text}, and its code would be run")
    name = network.get("class_path", "")
    if name not in readable and isinstance(kind := imported_already(name), type):
        check_options(kind, network.get("init_args", {}))


def _texts(value: object) -> Iterator[str]:
    """Also those in a text that the parser would read as a mapping or a list."""
    if isinstance(value, str):
        yield value
        with suppress(yaml.YAMLError, ValueError):
            value = yaml.safe_load(value)
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        content = read_pickled(path)
        if not isinstance(content, dict) or "model" not in content.get(CARD_KEY, {}):
            raise InputError("it holds no sdf-at run. To start from its weights, use --finetune.")
        if "optimizer_states" not in content:
            raise InputError("it holds weights only. To start from those, use --finetune.")
        return migrate_checkpoint(content)
    except InputError as error:
        good = newest_good_checkpoint(path.parent) if path.name == LAST else None
        cure = f" Resume the newest good checkpoint, {good}." if good and good != path else ""
        if path.suffix == ".safetensors":
            cure = " To start from those, use --finetune."
        raise InputError(f"Cannot resume {path}: {error}{cure}") from error


def _check_is_untrained(folder: Path) -> None:
    """With no last checkpoint, a run starts anew, and would replace what is there."""
    good = newest_good_checkpoint(folder)
    if good is not None and read_pickled(good).get("epoch"):
        raise InputError(f"{folder} has lost its {LAST}. Go on with --resume {good}.")
    if (folder / EXPORT).exists():
        raise InputError(f"{folder} has lost its {LAST}. Go on with --finetune {folder / EXPORT}.")
