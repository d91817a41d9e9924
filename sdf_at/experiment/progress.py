"""A progress bar that shows the phase, the accuracies and the time left, in 80 columns."""

import math
import shutil
import sys
import time
from typing import Any, cast

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from sdf_at._core.norms import NORMS
from sdf_at._core.text import say
from sdf_at.evaluation import UNION
from sdf_at.experiment.time_estimate import epochs_left, expected_classes
from sdf_at.report import format_duration, format_percent
from sdf_at.training import AdversarialTraining

_KEYS = {
    "loss": ["train/step_loss"],
    "clean": ["val/accuracy"],
    "robust": [f"val/{norm}/robust_accuracy" for norm in (*NORMS, UNION)],  # The last one leads.
}
_VALIDATING = "measuring"  # Stands in the bar's place, which is never narrower.


class PhaseProgressBar(ProgressBar):
    """In a log file, where a bar would be thousands of lines, it prints one line an epoch.

    The accuracies are on validation images: the latest in the bar, and that epoch's own in a line.
    The time left is that of both phases.
    """

    def __init__(self) -> None:
        super().__init__()
        self._is_enabled, self._bar = True, cast(Tqdm | None, None)
        self._figures: dict[str, float] = {}
        self._last_read: dict[str, object] = {}
        self._phase, self._epoch = "", ""
        self._position = 0.0  # In epochs, from the start of training.
        self._phase_began = 0.0, 0.0  # The time, and the position.

    @property
    def is_enabled(self) -> bool:
        """`LightningModule.print` asks for this."""
        return self._is_enabled

    def disable(self) -> None:
        self._is_enabled = False

    def enable(self) -> None:
        self._is_enabled = True

    def print(self, *values: Any, sep: str = " ", **options: Any) -> None:
        Tqdm.write(sep.join(map(str, values)), **options)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        name, phase, done = cast(AdversarialTraining, pl_module).place
        self._position = trainer.current_epoch
        if name.capitalize() != self._phase:
            self._close()  # A phase's last state stays on the screen.
            self._phase, self._phase_began = name.capitalize(), (time.monotonic(), self._position)
        self._epoch = f"{done + 1}/{phase.epochs}"
        if self._is_enabled and sys.stdout.isatty():
            if self._bar is None:
                self._bar = Tqdm(file=sys.stdout, dynamic_ncols=True, miniters=1, bar_format=" ")
            self._show()
            self._bar.reset(total=trainer.num_training_batches)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._position = trainer.current_epoch + (batch_idx + 1) / trainer.num_training_batches
        if self._bar is not None:
            # Reading the loss waits for the GPU, which a step that logs does anyway.
            interval = cast(Any, trainer).log_every_n_steps
            if interval and trainer.global_step % interval == 0:
                self._read("loss")
            self._show()
            self._bar.update()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._show(is_validating=True)
            self._bar.refresh()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_enabled and not trainer.sanity_checking:
            self._read("clean", "robust")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._position = trainer.current_epoch + 1
        mean = trainer.callback_metrics.get("train/loss")  # Every process has a part in it.
        if not self._is_enabled:
            return
        if mean is not None:
            self._figures["loss"] = float(mean)
        if self._bar is None:
            say(f"{self._phase} epoch {self._epoch}: {', '.join(self._fields())}")
            self._figures.clear()
        else:
            self._show()
            self._bar.refresh()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _read(self, *names: str) -> None:
        logged = self.trainer.callback_metrics
        for name in names:
            for key in _KEYS[name]:
                # Lightning keeps a key's tensor until the key is logged again.
                if logged.get(key) is not None and logged[key] is not self._last_read.get(key):
                    self._last_read[key] = logged[key]
                    if not math.isnan(value := float(logged[key])):
                        self._figures[name] = value

    def _show(self, *, is_validating: bool = False) -> None:
        assert self._bar is not None
        title, fields = f"{self._phase} {self._epoch}", self._fields()
        room = shutil.get_terminal_size().columns - len(f"{title} || ") - 1
        while len(fields) > 2 and room - len(", ".join(fields)) < len(_VALIDATING):
            del fields[0]
        text = ", ".join(fields)
        bar = "{bar}" if math.isfinite(self.trainer.num_training_batches) else "batch {n}"
        middle = _VALIDATING.center(room - len(text)) if is_validating else bar
        self._bar.bar_format = f"{title} |{middle}| {text}"

    def _fields(self) -> list[str]:
        """The least important come first."""
        fields = [
            f"loss {value:.3g}" if name == "loss" else f"{name} {format_percent(value)}"
            for name in _KEYS
            if (value := self._figures.get(name)) is not None
        ]
        if (seconds := self._seconds_left()) is not None:
            fields.append(f"{format_duration(seconds)} left")
        return fields

    def _seconds_left(self) -> float | None:
        """At this phase's pace. An adversarial epoch that lies ahead counts by its passes."""
        trainer, (began, position_then) = self.trainer, self._phase_began
        if self._position <= position_then:
            return None
        module = cast(AdversarialTraining, trainer.lightning_module)
        steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        left = epochs_left(trainer, module, self._position, steps)
        classes = expected_classes(module)
        is_clean = self._phase == "Clean"
        epochs = left.in_clean_epochs(module, classes) if is_clean else left.adversarial
        return (time.monotonic() - began) / (self._position - position_then) * epochs
