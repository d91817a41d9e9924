"""Keep the last checkpoint, the one that ends the clean phase, and the most robust one."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import BEST, CLEAN, LAST, LAST_GOOD, METRICS
from sdf_at._core.files import WriteError, copy_file, naming_failed_writes, replacing
from sdf_at.experiment.collapse import CollapseGuard
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.resume import Resumed
from sdf_at.migrations import migrate_checkpoint
from sdf_at.models import CARD_KEY, read_pickled
from sdf_at.training import AdversarialTraining
from sdf_at.training.monitors import callbacks_of
from sdf_at.training.state import pack, unpack

_HYPERPARAMETERS = ("hyper_parameters", "datamodule_hyper_parameters")
_TENSORS_ALONE = ("state_dict", "current_model_state")
_EPOCH_KEYS, _STEP_KEYS = (
    ("train/", "adversary/", "speed/"),
    ("train/step_loss", "train/learning_rate"),
)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, often on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            with naming_failed_writes(Path(path)):
                Path(path).parent.mkdir(parents=True, exist_ok=True)  # For a user's own callback.
            with replacing(Path(path)) as file:
                torch.save(_packed(checkpoint), file)
        except WriteError as error:
            raise OSError(f"{error} Make room, then continue with --resume.") from error

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return {
            key: value if key in _TENSORS_ALONE else unpack(value)
            for key, value in read_pickled(Path(path)).items()
        }


def _packed(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """In types that open without running code. State that has no such form is refused."""
    packed = {}
    for key, value in checkpoint.items():
        if key in _TENSORS_ALONE:
            packed[key] = value
        elif key == "callbacks":
            packed[key] = {name: pack(state, name) for name, state in value.items()}
        elif key in _HYPERPARAMETERS:  # The config has them too, so objects are left out.
            packed[key] = {}
            for name, argument in value.items():
                with suppress(InputError):
                    plain = str(argument) if isinstance(argument, Path) else argument
                    packed[key][name] = pack(plain, name)
        else:
            packed[key] = pack(value, key)
    return packed


def branch_checkpoint(resumed: Resumed, config: TrainConfig, path: Path) -> None:
    """Copy the checkpoint that a new folder goes on from, with that folder's settings."""
    assert resumed.checkpoint is not None
    checkpoint = migrate_checkpoint(read_pickled(resumed.checkpoint))
    own = checkpoint[CARD_KEY]
    own.update(config=config.text(), stopped_early=resumed.stays_stopped(config), last_row={})
    with replacing(path) as file:
        torch.save(checkpoint, file)


class KeepCheckpoints(Checkpoint):
    """The best is the one with the highest validation robust accuracy, or else clean accuracy.

    An image that the attack failed on counts against a model, and one that it left unsettled gets
    a longer search, so masked gradients cannot win.
    """

    def __init__(self, config: TrainConfig, guard: CollapseGuard, resumed: Resumed | None) -> None:
        self.folder, self.source_notes = Path(), list[str]()
        self._config, self._guard = config.text(), guard
        self._group = guard.group if config.callbacks["minimum_norm"]["samples"] else None
        self._stays_stopped = resumed is not None and resumed.stays_stopped(config)
        self._best = -math.inf
        self._best_figures: dict[str, float] = {}
        self._last_read: object = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """State that no checkpoint can hold is refused before the first epoch, if it shows now."""
        for callback in callbacks_of(trainer, Callback):
            pack(callback.state_dict(), type(callback).__name__)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.strategy.broadcast((self.folder / BEST).exists()):
            # In a new folder, or under another threat model.
            self._best, self._best_figures = -math.inf, {}
        if trainer.global_step == 0 and not cast(AdversarialTraining, pl_module).clean.epochs:
            trainer.save_checkpoint(self.folder / CLEAN, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        names = []
        score, last = self._take_score(trainer), self.folder / LAST
        if self._guard.collapsed_epochs == 1 and trainer.is_global_zero and last.exists():
            copy_file(last, self.folder / LAST_GOOD)  # The last epoch's is still there.
        # A constant answer is perfectly robust on its class, so it would beat a natural model.
        if score >= self._best and not self._guard.collapsed_epochs:
            self._best, self._best_figures = score, self._figures(trainer)
            names.append(BEST)
        for logger in trainer.loggers:  # W&B's summary has each key's last value.
            if isinstance(logger, WandbLogger) and self._best_figures:
                logger.log_metrics(self._best_figures, trainer.global_step - 1)
        if trainer.current_epoch + 1 == cast(AdversarialTraining, pl_module).clean.epochs:
            names.append(CLEAN)
        # The last comes last: a kill in between repeats the epoch, and loses neither of the others.
        for name in [*names, LAST]:
            trainer.save_checkpoint(self.folder / name, weights_only=False)

    def _figures(self, trainer: Trainer) -> dict[str, float]:
        names = ("robust_accuracy", "confirmed_accuracy", "median_distance")
        keys = {"accuracy": "val/accuracy"} | {name: f"val/{self._group}/{name}" for name in names}
        logged = {name: trainer.callback_metrics.get(key) for name, key in keys.items()}
        figures = {f"best/{name}": float(one) for name, one in logged.items() if one is not None}
        return figures | {"best/epoch": trainer.current_epoch}

    def _take_score(self, trainer: Trainer) -> float:
        """NaN if this epoch has none."""
        metrics, group = trainer.callback_metrics, f"val/{self._group}"
        value = metrics.get("val/accuracy" if self._group is None else f"{group}/robust_accuracy")
        if value is None or value is self._last_read:  # Lightning keeps an older epoch's.
            return math.nan
        self._last_read = value
        if (confirmed := metrics.get(f"{group}/confirmed_accuracy")) is not None:
            return float(confirmed)
        return float(value) - float(metrics.get(f"{group}/failure_share", 0))

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        own = checkpoint.setdefault(CARD_KEY, {})
        reasons = (one.stopping_reason_message for one in trainer.early_stopping_callbacks)
        logged = trainer.callback_metrics
        # Lightning logs an epoch only after its checkpoint, so a resume may have to.
        keys = [key for key in logged if key.startswith(_EPOCH_KEYS) and key not in _STEP_KEYS]
        row = {key: float(logged[key]) for key in keys if logged[key] is not None}
        own.update(
            config=self._config,
            source_notes=self.source_notes,
            stopped_early=trainer.should_stop and (self._guard.has_stopped or any(reasons)),
            result=self._guard.result,
            last_row=row and {**row, "epoch": trainer.current_epoch},
        )
        if trainer.is_global_zero and (self.folder / METRICS).exists():  # For its branches.
            own["log"] = (self.folder / METRICS).read_text(encoding="utf-8")

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        trainer.should_stop = self._stays_stopped

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best, "figures": self._best_figures}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best, self._best_figures = state_dict["best"], state_dict.get("figures", {})
