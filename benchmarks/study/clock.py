"""Give every arm the same training time, whatever its steps cost."""

import time
from typing import Any

from lightning import Callback, Trainer
from torch.optim import Optimizer


class Clock(Callback):
    """Runs the adversarial phase's whole schedule in `seconds`, then stops.

    `trainer.max_time` alone would cut a slow arm off before its learning rate had decayed.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds, self._start = seconds, 0.0

    def _progress(self) -> float:
        return (time.perf_counter() - self._start) / self._seconds

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._start = time.perf_counter()

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: Any, optimizer: Optimizer
    ) -> None:
        phase = pl_module.adversarial
        rate = phase.rate_at(self._progress() * phase.epochs)
        for group in optimizer.param_groups:
            group["lr"] = rate
        pl_module.log("clock/learning_rate", rate)

    def on_train_batch_end(self, trainer: Trainer, *batch: Any) -> None:
        trainer.should_stop |= self._progress() >= 1
