"""Notice when the network learns to beat its training adversary, and not the stronger attack.

This is the catastrophic overfitting of Wong et al. (2020). It threatens one-step adversaries.
"""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer

from sdf_at._core.norms import format_radius
from sdf_at.evaluation import wilson_interval
from sdf_at.training.callbacks.standard import MinimumNormCallback
from sdf_at.training.phase import Phased

_MOST_KEPT_IN_A_COLLAPSE = 0.5  # of the best robust accuracy
# A rate that is too high ruins the training accuracy as well, and passes as the rate falls.
_LEAST_TRAINING_ACCURACY_KEPT = 0.9
# For a model that never was robust: examples this near to ε should teach this much of their score.
_NEARLY_EPSILON, _LEAST_ROBUST_OVER_TRAINING, _LEAST_CLEAN_OVER_TRAINING = 0.75, 0.2, 0.5
_REMEDY = "Give the adversary more passes (its budget or steps), or a smaller cap or epsilon."


@dataclass(frozen=True)
class _Epoch:
    """Accuracy on the adversary's examples, and on validation images under the stronger attack."""

    number: int  # from 1, as on the run's page
    training: float
    robust: float
    samples: int

    @property
    def interval(self) -> tuple[float, float]:
        return wilson_interval(round(self.robust * self.samples), self.samples)


class CollapseGuard(Callback):
    """Reads what `measurement` logs. All processes log the same, and so decide alike.

    Attributes:
        note: What is wrong with the newest measured epoch, if anything.
        has_stopped: Whether that ended the training.
    """

    def __init__(self, measurement: MinimumNormCallback, *, stops: bool) -> None:
        self._norm, self._epsilon, self._stops = measurement.norm, measurement.epsilon, stops
        self._best: _Epoch | None = None
        self._last_read: object = None
        self.note: str | None = None
        self.has_stopped = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.has_stopped = False  # A resume with other settings goes on.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(Phased, pl_module)
        now = self._read(trainer)
        if now is None or module.place_in_phase()[0] == "clean":
            return
        if self._best is None or now.robust >= self._best.robust:
            self._best = now
        fall = self._fall(self._best, now)
        self.note = fall or self._gap(now, trainer, module)
        if fall and self._stops:
            trainer.should_stop = self.has_stopped = True
        if self.note and trainer.is_global_zero:
            warnings.warn(self.note, stacklevel=1)

    def _read(self, trainer: Trainer) -> _Epoch | None:
        metrics, group = trainer.callback_metrics, f"val/{self._norm}"
        robust = metrics.get(f"{group}/robust_accuracy")
        is_new = robust is not self._last_read  # Lightning keeps an older epoch's.
        self._last_read = robust
        if robust is None or not is_new or "train/accuracy" not in metrics:
            return None
        training, samples = float(metrics["train/accuracy"]), int(metrics[f"{group}/samples"])
        confirmed = float(metrics.get(f"{group}/confirmed_accuracy", robust))
        return _Epoch(trainer.current_epoch + 1, training, confirmed, samples)

    def _fall(self, best: _Epoch, now: _Epoch) -> str | None:
        has_fallen = now.interval[1] < _MOST_KEPT_IN_A_COLLAPSE * best.interval[0]
        if not has_fallen or now.training < _LEAST_TRAINING_ACCURACY_KEPT * best.training:
            return None
        return (
            f"Training collapsed by epoch {now.number}: robust accuracy at {self._radius} fell to "
            f"{now.robust:.1%}, from {best.robust:.1%} in epoch {best.number}, while the network "
            f"gets {now.training:.1%} of the adversary's examples right. {_REMEDY}"
        )

    def _gap(self, now: _Epoch, trainer: Trainer, module: Phased) -> str | None:
        """This has harmless causes too, such as a weight average that lags, so it never stops."""
        metrics = trainer.callback_metrics
        length = float(metrics.get("adversary/mean_norm", 0))
        if (
            module.adversary.norm != self._norm
            or length < _NEARLY_EPSILON * self._epsilon
            or now.interval[1] >= _LEAST_ROBUST_OVER_TRAINING * now.training
            or float(metrics.get("val/accuracy", 0)) < _LEAST_CLEAN_OVER_TRAINING * now.training
        ):
            return None
        return (
            f"Training may have collapsed: in epoch {now.number} the network gets "
            f"{now.training:.1%} of the adversary's examples right, but its robust accuracy at "
            f"{self._radius} is {now.robust:.1%}. {_REMEDY}"
        )

    @property
    def _radius(self) -> str:
        return format_radius(self._norm, self._epsilon)

    @property
    def state_key(self) -> str:
        """The best epoch counts only for the radius that it was measured at."""
        return self._generate_state_key(norm=self._norm, epsilon=self._epsilon)

    def state_dict(self) -> dict[str, Any]:
        best = self._best and asdict(self._best)
        return {"best": best, "note": self.note, "has_stopped": self.has_stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"] and _Epoch(**state_dict["best"])
        self.note, self.has_stopped = state_dict["note"], state_dict["has_stopped"] and self._stops
