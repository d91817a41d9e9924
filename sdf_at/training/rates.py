"""Set an optimiser's rate from the place in training alone, so that a resume needs no state."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from sdf_at._core.errors import InputError
from sdf_at.training.phase import Phase

SchedulerFactory = Callable[[Optimizer], LRScheduler]
Interval = Literal["epoch", "step"]

_DEFAULT_MONITOR = "val/loss"


def build_scheduler(factory: SchedulerFactory | None, optimizer: Optimizer) -> LRScheduler | None:
    try:
        return None if factory is None else factory(optimizer)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"The scheduler cannot be built: {error}") from error


@dataclass
class PhaseRates:
    """Follows each phase's own schedule, or a scheduler that starts anew from each phase's rate.

    A scheduler is brought to its place by replaying its steps. `monitored` holds what one that
    waits for a plateau has seen in each phase.
    """

    optimizer: Optimizer
    factory: SchedulerFactory | None
    interval: Interval
    monitored: dict[str, list[float]]
    _scheduler: Any = field(default=None, init=False)
    _phase: str = field(default="", init=False)
    _steps: int = field(default=0, init=False)

    @property
    def monitor(self) -> str | None:
        """The key that the scheduler watches, if it watches one."""
        if isinstance(self._scheduler, ReduceLROnPlateau):
            return getattr(self._scheduler, "monitor", _DEFAULT_MONITOR)
        return None

    def move_to(self, name: str, phase: Phase, epoch: int, batch: int, trainer: Trainer) -> None:
        """Set the rate of the step that holds this batch. `epoch` counts from the phase's start."""
        parts, batches = trainer.accumulate_grad_batches, trainer.num_training_batches
        if self.factory is None:
            middle_of_step = (batch // parts + 0.5) * parts / batches if batches < math.inf else 0.5
            self._set(phase.rate_at(epoch + middle_of_step))
            return
        if name != self._phase:
            self._start(name, phase)
        if self.monitor is not None:
            wanted = len(self.monitored.get(name, ()))
        elif self.interval == "epoch":
            wanted = epoch
        elif batches < math.inf:
            wanted = epoch * math.ceil(batches / parts) + batch // parts
        else:
            raise InputError("scheduler_interval 'step' needs a training loader with a length.")
        while self._steps < wanted:
            seen = [] if self.monitor is None else [self.monitored[name][self._steps]]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")  # Of a replay.
                self._scheduler.step(*seen)
            self._steps += 1

    def _start(self, name: str, phase: Phase) -> None:
        self._set(phase.learning_rate)
        for group in self.optimizer.param_groups:
            group.pop("initial_lr", None)  # Or a scheduler would start from the last phase's.
        self._scheduler = build_scheduler(self.factory, self.optimizer)
        self._phase, self._steps = name, 0

    def _set(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate
