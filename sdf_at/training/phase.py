"""The length and learning rate of one phase of training."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from sdf_at._core.checks import check_counts, check_sizes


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


class Phased(Protocol):
    """What the module's own callbacks need of it."""

    adversary: Any
    scheduler_factory: Any
    scheduler_interval: Any

    def place_in_phase(self, epoch: int | None = None) -> tuple[str, Phase, int]: ...
