"""Keep the last checkpoint, the one that ends the clean phase, and the most robust one."""

import math
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from sdf_at._core.files import replacing
from sdf_at.models import CARD_KEY, read_pickled
from sdf_at.training import AdversarialTraining

LAST, CLEAN, BEST = "last.ckpt", "clean.ckpt", "best.ckpt"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, often on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)  # For a user's own callback.
            with replacing(Path(path)) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch.save wraps a failed write.
            cause = error if isinstance(error, OSError) else error.__context__ or error
            raise OSError(
                f"Could not write {path} ({cause}). The earlier checkpoints are whole: make room, "
                "then continue with --resume."
            ) from error

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return cast(dict[str, Any], read_pickled(Path(path)))


class KeepCheckpoints(Checkpoint):
    """The best is the one with the highest validation robust accuracy in `norm`.

    An image that the attack failed on counts against a model, so masked gradients cannot win.
    With no `norm`, clean validation accuracy decides.
    """

    def __init__(self, norm: str | None) -> None:
        self.folder, self.config = Path(), ""
        self._norm, self._best = norm, -math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.strategy.broadcast((self.folder / BEST).exists()):
            self._best = -math.inf  # A resume into a new folder.
        if trainer.global_step == 0 and not cast(AdversarialTraining, pl_module).clean.epochs:
            trainer.save_checkpoint(self.folder / CLEAN, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        names = []
        if (score := self._take_score(trainer)) >= self._best:
            self._best = score
            names.append(BEST)
        if trainer.current_epoch + 1 == cast(AdversarialTraining, pl_module).clean.epochs:
            names.append(CLEAN)
        # The last comes last: a kill in between repeats the epoch, and loses neither of the others.
        for name in [*names, LAST]:
            trainer.save_checkpoint(self.folder / name, weights_only=False)

    def _take_score(self, trainer: Trainer) -> float:
        """NaN if this epoch has none. Popping keeps an older epoch's from being read again."""
        metrics = trainer.callback_metrics
        if self._norm is None:
            return float(metrics.pop("val/accuracy", math.nan))
        robust = float(metrics.pop(f"val/{self._norm}/robust_accuracy", math.nan))
        return robust - float(metrics.get(f"val/{self._norm}/failure_share", 0))

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.setdefault(CARD_KEY, {})["config"] = self.config

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]
