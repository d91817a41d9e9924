"""A progress bar that names the phase and the time left in it."""

import sys
import time
from typing import Any, cast

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from sdf_at.report import format_duration
from sdf_at.training import AdversarialTraining

_SHOWN = {"loss": "train/step_loss", "val_accuracy": "val/accuracy"}


class PhaseProgressBar(TQDMProgressBar):
    """In a log file, where a bar would be thousands of lines, it prints one line an epoch."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=int(sys.stdout.isatty()))
        self._phase, self._title, self._since, self._epochs_then = "", "", 0.0, 0

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_test_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def on_train_epoch_start(self, trainer: Trainer, *hook_arguments: Any) -> None:
        name, phase, done = cast(AdversarialTraining, trainer.lightning_module).place_in_phase()
        if name != self._phase:
            self._phase, self._since, self._epochs_then = name, time.monotonic(), done
        self._title = f"{name.capitalize()} epoch {done + 1}/{phase.epochs}"
        self.train_progress_bar.set_description(self._title, refresh=False)
        self.train_progress_bar.reset(total=trainer.num_training_batches)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        figures = self.get_metrics(trainer, pl_module)
        if trainer.is_global_zero and not sys.stdout.isatty():
            print(self._title, *(f"{key}={value}" for key, value in figures.items()), flush=True)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        name, phase, done = cast(AdversarialTraining, pl_module).place_in_phase()
        logged = trainer.callback_metrics
        shown = {label: f"{logged[key]:.3g}" for label, key in _SHOWN.items() if key in logged}
        now = done + (trainer.fit_loop.epoch_loop.batch_idx + 1) / trainer.num_training_batches
        if name == self._phase and now > self._epochs_then:
            pace = (time.monotonic() - self._since) / (now - self._epochs_then)
            shown["phase_time_left"] = format_duration(pace * max(phase.epochs - now, 0))
        return shown
