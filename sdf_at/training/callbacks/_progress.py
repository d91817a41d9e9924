"""A progress bar that names the phase and the time left in it."""

import sys
import time
from typing import Any, cast

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from sdf_at.report._formatting import format_duration
from sdf_at.training._module import AdversarialTraining

_BATCHES_PER_LOG_LINE = 50


class PhaseProgressBar(TQDMProgressBar):
    def __init__(self) -> None:
        super().__init__(refresh_rate=1 if sys.stdout.isatty() else _BATCHES_PER_LOG_LINE)
        self._phase, self._since, self._epochs_then = "", 0.0, 0

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_test_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def on_train_epoch_start(self, trainer: Trainer, *hook_arguments: Any) -> None:
        name, phase, done = cast(AdversarialTraining, trainer.lightning_module)._place_in_phase()
        if name != self._phase:
            self._phase, self._since, self._epochs_then = name, time.monotonic(), done
        bar = self.train_progress_bar
        bar.set_description(f"{name.capitalize()} epoch {done + 1}/{phase.epochs}", refresh=False)
        bar.reset(total=trainer.num_training_batches)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        name, phase, done = cast(AdversarialTraining, pl_module)._place_in_phase()
        shown: dict[str, Any] = {}
        if (loss := trainer.callback_metrics.get("train/step_loss")) is not None:
            shown["loss"] = float(loss)
        now = done + self.train_progress_bar.n / trainer.num_training_batches
        if name == self._phase and now > self._epochs_then:
            pace = (time.monotonic() - self._since) / (now - self._epochs_then)
            shown["phase_time_left"] = format_duration(pace * max(phase.epochs - now, 0))
        return shown
