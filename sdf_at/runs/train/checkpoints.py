"""Keep the last checkpoint, the one that ends the clean phase, and the most robust one."""

import math
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from sdf_at._core.files import WriteError, copy_file, naming_failed_writes, replacing
from sdf_at.models import CARD_KEY, read_pickled
from sdf_at.runs.train.plain_state import without_objects
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import CollapseGuard

LAST, CLEAN, BEST = "last.ckpt", "clean.ckpt", "best.ckpt"
LAST_GOOD = "last-good.ckpt"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, often on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            with naming_failed_writes(Path(path)):
                Path(path).parent.mkdir(parents=True, exist_ok=True)  # For a user's own callback.
            with replacing(Path(path)) as file:
                torch.save(without_objects(checkpoint), file)
        except WriteError as error:
            raise OSError(f"{error} Make room, then continue with --resume.") from error

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return cast(dict[str, Any], read_pickled(Path(path)))


class KeepCheckpoints(Checkpoint):
    """The best is the one with the highest validation robust accuracy in `norm`, or `union`.

    An image that the attack failed on counts against a model, and one that it left unsettled gets
    a longer search, so masked gradients cannot win.
    With no `norm`, clean validation accuracy decides. `source_notes` say what was guessed of a
    fine-tune's source, which a resume does not open again.
    """

    def __init__(self, norm: str | None, source_notes: list[str], guard: CollapseGuard) -> None:
        self._source_notes, self._guard = source_notes, guard
        self.folder, self.config = Path(), ""
        self._norm, self._best = norm, -math.inf
        self._last_read: object = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.strategy.broadcast((self.folder / BEST).exists()):
            self._best = -math.inf  # A resume into a new folder.
        if trainer.global_step == 0 and not cast(AdversarialTraining, pl_module).clean.epochs:
            trainer.save_checkpoint(self.folder / CLEAN, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        names = []
        score, last = self._take_score(trainer), self.folder / LAST
        if self._guard.ruined_epochs == 1 and trainer.is_global_zero and last.exists():
            copy_file(last, self.folder / LAST_GOOD)  # The last epoch's is still there.
        # A constant answer is perfectly robust on its class, so it would beat a natural model.
        if score >= self._best and not self._guard.ruined_epochs:
            self._best = score
            names.append(BEST)
        if trainer.current_epoch + 1 == cast(AdversarialTraining, pl_module).clean.epochs:
            names.append(CLEAN)
        # The last comes last: a kill in between repeats the epoch, and loses neither of the others.
        for name in [*names, LAST]:
            trainer.save_checkpoint(self.folder / name, weights_only=False)

    def _take_score(self, trainer: Trainer) -> float:
        """NaN if this epoch has none."""
        metrics, group = trainer.callback_metrics, f"val/{self._norm}"
        value = metrics.get("val/accuracy" if self._norm is None else f"{group}/robust_accuracy")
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
        own.update(config=self.config, source_notes=self._source_notes)
        reasons = (one.stopping_reason_message for one in trainer.early_stopping_callbacks)
        own["stopped_early"] = trainer.should_stop and (self._guard.has_stopped or any(reasons))

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """A run that EarlyStopping or a collapse ended stays ended, until a setting is changed."""
        own = checkpoint[CARD_KEY]
        trainer.should_stop = bool(own.get("stopped_early")) and own["config"] == self.config

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]
