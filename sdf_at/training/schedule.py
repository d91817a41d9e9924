"""The two phases of training, and the learning-rate scheduler that follows them."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.errors import InputError

SchedulerFactory = Callable[[Optimizer], LRScheduler]
Interval = Literal["epoch", "step"]

# In a parameter group: its rate over the phase's. It is None until the schedule has met the group.
RATE_FACTOR = "rate_factor"


@dataclass(frozen=True)
class Phase:
    """One phase of training. Its epochs are counted from its own start.

    Args:
        epochs: How long it lasts; 0 skips it.
        learning_rate: The rate after any warm-up.
        schedule: `steps` multiplies the rate by `decay` at each milestone; `cosine` and `linear`
            lower it to 0.
        milestones: Epochs at which `steps` decays.
        decay: The factor at each milestone.
        warmup: Share of the phase over which the rate rises from 0.
    """

    epochs: int
    learning_rate: float
    schedule: Literal["steps", "cosine", "linear"] = "steps"
    milestones: tuple[int, ...] = ()
    decay: float = 0.2
    warmup: float = 0.0

    def __post_init__(self) -> None:
        check_counts(0, epochs=self.epochs)
        check_sizes(learning_rate=self.learning_rate, decay=self.decay, warmup=self.warmup)

    def rate_at(self, epoch: float) -> float:
        """A function of progress alone, so it survives a resume on any number of devices.

        >>> Phase(4, 0.1, milestones=(2,), decay=0.5).rate_at(2.25)
        0.05
        >>> Phase(4, 0.1, "linear").rate_at(3)
        0.025
        """
        progress = min(epoch / self.epochs, 1.0) if self.epochs else 1.0
        rate = self.learning_rate * (min(progress / self.warmup, 1.0) if self.warmup else 1.0)
        if self.schedule == "cosine":
            return rate * (1 + math.cos(math.pi * progress)) / 2
        if self.schedule == "linear":
            return rate * (1 - progress)
        return rate * self.decay ** sum(epoch >= milestone for milestone in self.milestones)


class Place(NamedTuple):
    """Where an epoch stands: in which phase, and after how many of that phase's epochs."""

    name: Literal["clean", "adversarial"]
    phase: Phase
    done: int

    @classmethod
    def of(cls, epoch: int, clean: Phase, adversarial: Phase) -> "Place":
        if epoch < clean.epochs or not adversarial.epochs:
            return cls("clean", clean, epoch)
        return cls("adversarial", adversarial, epoch - clean.epochs)


class PhaseSchedule(LRScheduler):
    """Scales the rate of every parameter group by the same factor.

    It follows each phase's own schedule or, with a `factory`, a scheduler that starts anew from
    each phase's rate. Rates follow from the place in training, and a scheduler is brought there by
    replaying its steps, so a run can resume with another batch size or other settings.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        clean: Phase,
        adversarial: Phase,
        factory: SchedulerFactory | None = None,
        interval: Interval = "epoch",
    ) -> None:
        self._phases, self._factory, self._interval = (clean, adversarial), factory, interval
        self._rate = Place.of(0, clean, adversarial).phase.learning_rate
        self._epoch, self._step, self._steps_an_epoch = 0, -1, math.inf
        self._scheduler: Any = None
        self._scheduled_phase, self._scheduler_steps = "", 0
        self._monitored: dict[str, list[float]] = {}  # By phase, what a plateau scheduler has seen.
        super().__init__(optimizer)  # This takes the first step.

    @property
    def monitor(self) -> str | None:
        """The key that a scheduler which waits for a plateau watches."""
        if isinstance(self._scheduler, ReduceLROnPlateau):
            return getattr(self._scheduler, "monitor", "val/loss")
        return None

    def step(self, epoch: int | None = None) -> None:
        if self._step + 1 < self._steps_an_epoch:
            self.move_to(self._epoch, self._step + 1, self._steps_an_epoch)
        elif self._epoch + 1 < sum(phase.epochs for phase in self._phases):
            self.move_to(self._epoch + 1, 0, self._steps_an_epoch)

    def move_to(self, epoch: int, step: int, steps_an_epoch: float) -> None:
        """Set the rates of that step. An epoch of unknown length has infinitely many."""
        self._epoch, self._step, self._steps_an_epoch = epoch, step, steps_an_epoch
        place = Place.of(epoch, *self._phases)
        if self._factory is not None:
            self._replay(self._factory, place)
        elif steps_an_epoch == math.inf:
            self._set(place.phase.rate_at(place.done + 0.5))
        else:
            self._set(place.phase.rate_at(place.done + (step + 0.5) / steps_an_epoch))
        self._last_lr = [group["lr"] for group in self.optimizer.param_groups]

    def observe(self, epoch: int, metrics: Mapping[str, Any]) -> None:
        """Take in what an epoch has logged, for a scheduler that waits for a plateau."""
        key = self.monitor
        if key is None or not {key, "val/loss"} & metrics.keys():
            return
        if key not in metrics:
            raise InputError(f"The scheduler monitors {key}, but the keys are {', '.join(metrics)}")
        if metrics[key] is not None:
            phase = Place.of(epoch, *self._phases).name
            self._monitored.setdefault(phase, []).append(float(metrics[key]))
            self.move_to(self._epoch, self._step, self._steps_an_epoch)

    def state_dict(self) -> dict[str, Any]:
        return {"monitored": self._monitored}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._monitored = state_dict.get("monitored", {})

    def _set(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            if group.get(RATE_FACTOR) is None:
                group[RATE_FACTOR] = group["lr"] / self._rate if group["lr"] and self._rate else 1.0
            group["lr"] = rate * group[RATE_FACTOR]
        self._rate = rate

    def _replay(self, factory: SchedulerFactory, place: Place) -> None:
        if place.name != self._scheduled_phase:
            self._set(place.phase.learning_rate)
            for group in self.optimizer.param_groups:
                group.pop("initial_lr", None)  # Or it would start from the last phase's.
            try:
                self._scheduler = factory(self.optimizer)
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"The scheduler cannot be built: {error}") from error
            self._scheduled_phase, self._scheduler_steps = place.name, 0
        seen = self._monitored.get(place.name, []) if self.monitor else []
        if self.monitor is not None:
            wanted = len(seen)
        elif self._interval == "epoch":
            wanted = place.done
        elif place.done:
            wanted = place.done * math.ceil(self._steps_an_epoch) + self._step
        else:
            wanted = self._step
        for step in range(self._scheduler_steps, wanted):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")  # Of a replay.
                self._scheduler.step(*seen[step : step + 1])
            self._scheduler_steps = step + 1


def follows_the_phases(optimizer: Optimizer) -> bool:
    """One that a subclass has built with a rate of its own keeps that rate."""
    groups = optimizer.param_groups
    return RATE_FACTOR in groups[0] or not any(group["lr"] for group in groups)


def owed_plateau_steps(trainer: Trainer) -> dict[int, float]:
    """What Lightning will give the plateau schedulers of a user's own `configure_optimizers`.

    It steps them just after an epoch's checkpoint is saved, and skips that step on a resume.
    """
    progress: Any = trainer.fit_loop.epoch_progress.current
    metrics = trainer.callback_metrics
    return {
        index: float(metrics[config.monitor])
        for index, config in enumerate(trainer.lr_scheduler_configs)
        if config.reduce_on_plateau and config.interval == "epoch" and config.monitor in metrics
        if progress.processed > progress.completed and progress.processed % config.frequency == 0
    }
