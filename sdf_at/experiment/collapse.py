"""Notice when training harms the model, in either of the two ways that it can.

In catastrophic overfitting (Wong et al., 2020), the network learns to beat its own adversary and
no other. Where the examples are too hard, its clean accuracy collapses to chance or to one answer.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer

from sdf_at._core.file_names import BEST, LAST_GOOD
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import wilson_interval
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MinimumNormCallback

_MOST_KEPT_IN_A_COLLAPSE = 0.5  # of the best robust accuracy
# A rate that is too high ruins the training accuracy as well, and passes as the rate falls.
_LEAST_TRAINING_ACCURACY_KEPT = 0.9
# For a model that never was robust: examples this near to ε should teach this much of their score.
_NEARLY_EPSILON, _LEAST_ROBUST_OVER_TRAINING, _LEAST_CLEAN_OVER_TRAINING = 0.75, 0.2, 0.5
_STANDARD_ERRORS_IN_OVERFITTING = 2.5
_MOST_LEAD_KEPT = 0.25  # of the best clean accuracy's lead over a constant answer
_NEARLY_CONSTANT = 0.9  # of the way from the commonest label's fraction to 1
_LEAST_IMAGES_TO_TELL_CHANCE = 100
_NEXT_TO_NONE = 0.1  # Robust accuracy below this, and below half of a constant answer's.
_LEAST_COLLAPSED_EPOCHS, _COLLAPSED_FRACTION_OF_PHASE = 3, 0.1  # Until then it may recover.
_MORE_STEPS = (
    "Give the adversary more passes (--model.adaptive_steps 12, or its budget or steps), or a "
    "smaller cap or epsilon."
)
_EASE_IN = (
    "The usual cause is a radius that is too large to learn at once: use --config robust, or add "
    "--model.ramp 0.3 --model.adaptive_steps 12. Otherwise lower the radius or the learning rate. "
    "With uneven classes, add --data.balance true."
)
_TRAIN_MORE = (
    "Check the radius, which is for pixels in [0, 1]. Then give more --model.adversarial.epochs, a "
    "higher learning rate or more images."
)
_LOWER_THE_RATE = "Lower the learning rate, and check the labels and the normalisation."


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
    """Reads what validation logs. All processes log the same, and so decide alike.

    Attributes:
        note: What is wrong with the robustness of the newest measured epoch, if anything.
        clean_failure: What is wrong with the newest epoch's clean answers, if anything.
        collapsed_epochs: For how many epochs in a row a good model's clean answers have failed.
        has_stopped: Whether one of the two ended the training.
    """

    def __init__(
        self,
        validation: MinimumNormCallback,
        threats: Sequence[ThreatModel],
        *,
        stops: bool,
        expects_robustness: bool = False,
    ) -> None:
        self._threat, self._stops = validation.threat(threats), stops
        self.group, self._at = validation.group(threats), validation.validated_at(threats)
        self._best: _Epoch | None = None
        self._best_clean = (0, 0.0)  # The epoch, and its balanced accuracy.
        self._last_read: dict[str, object] = {}
        self.note: str | None = None
        self.clean_failure: str | None = None
        self.collapsed_epochs, self.has_stopped = 0, False
        self._expects_robustness, self._is_not_robust = expects_robustness, False

    @property
    def has_collapsed(self) -> bool:
        """In either way, by the newest measurement, or without ever becoming robust."""
        return self._is_not_robust or self.collapsed_epochs > 0

    @property
    def result(self) -> str | None:
        """The checkpoint that the run goes back to if it ends now, in place of its last weights."""
        if self.collapsed_epochs and self._stops:
            return LAST_GOOD
        return BEST if self.has_stopped else None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.has_stopped = False  # A resume with other settings goes on.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(AdversarialTraining, pl_module)
        name, phase, done = module.place
        said = []
        if self._is_new(trainer, "val/commonest_answer"):
            self._judge_clean(trainer, _LOWER_THE_RATE if name == "clean" else _EASE_IN)
            said.append(self.clean_failure if self.collapsed_epochs else None)
        patience = max(_LEAST_COLLAPSED_EPOCHS, _COLLAPSED_FRACTION_OF_PHASE * phase.epochs)
        has_fallen = self.collapsed_epochs >= patience
        now = self._read(trainer)
        if now is not None and name != "clean" and not self.collapsed_epochs:
            if self._best is None or now.robust >= self._best.robust:
                self._best = now
            fall = self._catastrophic_overfitting(self._best, now)
            gap = self._gap(now, trainer, module)
            self.note = fall or gap or self._robust_overfitting(self._best, now)
            has_fallen = self._is_not_robust = fall is not None
            is_last = done + 1 == phase.epochs
            if self._expects_robustness and is_last and not has_fallen:
                failure = self._never_robust(now, trainer)
                self.note, self._is_not_robust = failure or self.note, failure is not None
            said.append(self.note)
        if has_fallen and self._stops:
            trainer.should_stop = self.has_stopped = True
        if trainer.is_global_zero:
            for text in filter(None, said):
                warnings.warn(text, stacklevel=1)

    def _is_new(self, trainer: Trainer, key: str) -> bool:
        """Lightning keeps an older epoch's tensor until the key is logged again."""
        value, before = trainer.callback_metrics.get(key), self._last_read.get(key)
        self._last_read[key] = value
        return value is not None and value is not before

    def _judge_clean(self, trainer: Trainer, remedy: str) -> None:
        """Class by class: with uneven classes, a good model can score below a constant answer."""
        names = ("balanced_accuracy", "commonest_answer", "commonest_label", "samples", "classes")
        accuracy, answer, label, count, classes = (
            float(trainer.callback_metrics[f"val/{name}"]) for name in names
        )
        number, (best_number, best) = trainer.current_epoch + 1, self._best_clean
        chance = 1 / classes
        low, high = wilson_interval(round(accuracy * count), round(count))
        best_low = wilson_interval(round(best * count), round(count))[0]
        is_constant = answer > label + _NEARLY_CONSTANT * (1 - label)
        has_lost_lead = high - chance < _MOST_LEAD_KEPT * (best_low - chance)
        state = (
            f"clean accuracy on validation images is {accuracy:.1%} as a mean over the classes, "
            f"where a constant answer scores {chance:.1%}. The model gives its commonest answer "
            f"for {answer:.0%} of them."
        )
        if best_low > chance and (has_lost_lead or (is_constant and high < best_low)):
            self.collapsed_epochs += 1
            self.clean_failure = (
                f"Training failed: it has ruined the model, which had {best:.1%} in epoch "
                f"{best_number}. In epoch {number}, {state} {remedy}"
            )
            return
        has_not_learnt = low <= chance < 1 and count >= _LEAST_IMAGES_TO_TELL_CHANCE
        self.clean_failure = (
            f"Training failed: after epoch {number}, {state} {remedy}" if has_not_learnt else None
        )
        self.collapsed_epochs = 0
        self._best_clean = (number, accuracy) if accuracy > best else self._best_clean

    def _read(self, trainer: Trainer) -> _Epoch | None:
        metrics, group = trainer.callback_metrics, f"val/{self.group}"
        if not self._is_new(trainer, f"{group}/robust_accuracy") or "train/accuracy" not in metrics:
            return None
        training, samples = float(metrics["train/accuracy"]), int(metrics[f"{group}/samples"])
        robust = float(metrics[f"{group}/robust_accuracy"])
        return _Epoch(trainer.current_epoch + 1, training, robust, samples)

    def _catastrophic_overfitting(self, best: _Epoch, now: _Epoch) -> str | None:
        has_fallen = now.interval[1] < _MOST_KEPT_IN_A_COLLAPSE * best.interval[0]
        if not has_fallen or now.training < _LEAST_TRAINING_ACCURACY_KEPT * best.training:
            return None
        return (
            f"Training collapsed by epoch {now.number} (catastrophic overfitting): robust accuracy "
            f"at {self._at} fell to {now.robust:.1%}, from {best.robust:.1%} in epoch "
            f"{best.number}, while the network gets {now.training:.1%} of the adversary's examples "
            f"right. {_MORE_STEPS}"
        )

    def _never_robust(self, now: _Epoch, trainer: Trainer) -> str | None:
        constant = float(trainer.callback_metrics.get("val/commonest_label", 1))
        if self.clean_failure is None and now.robust >= min(_NEXT_TO_NONE, constant / 2):
            return None
        return self.clean_failure or (
            f"Training failed: it ends with {now.robust:.1%} robust accuracy at {self._at} on "
            f"validation images, where a constant answer has {constant:.1%}. {_TRAIN_MORE}"
        )

    def _robust_overfitting(self, best: _Epoch, now: _Epoch) -> str | None:
        variance = sum(one.robust * (1 - one.robust) / one.samples for one in (best, now))
        least_drop = _STANDARD_ERRORS_IN_OVERFITTING * math.sqrt(variance + 1 / now.samples**2)
        if best.robust - now.robust <= least_drop:
            return None
        return (
            f"Robust accuracy at {self._at} slid to {now.robust:.1%} in epoch {now.number}, "
            f"from {best.robust:.1%} in epoch {best.number}. {_MORE_STEPS}"
        )

    def _gap(self, now: _Epoch, trainer: Trainer, module: AdversarialTraining) -> str | None:
        """This has harmless causes too, such as a weight average that lags, so it never stops."""
        metrics = trainer.callback_metrics
        if (
            module.adversary.norm != self._threat.norm
            or float(metrics.get("adversary/mean_norm") or 0)
            < _NEARLY_EPSILON * self._threat.radius
            or now.interval[1] >= _LEAST_ROBUST_OVER_TRAINING * now.training
            or float(metrics.get("val/accuracy", 0)) < _LEAST_CLEAN_OVER_TRAINING * now.training
        ):
            return None
        return (
            f"Training may have collapsed: in epoch {now.number} the network gets "
            f"{now.training:.1%} of the adversary's examples right, but its robust accuracy at "
            f"{self._at} is {now.robust:.1%}. {_MORE_STEPS}"
        )

    @property
    def state_key(self) -> str:
        """The best epoch counts only for the radius that it was measured at."""
        return self._generate_state_key(norm=self.group, epsilon=self._threat.radius)

    def state_dict(self) -> dict[str, Any]:
        return {
            "best": self._best and asdict(self._best),
            "note": self.note,
            "ruin": self.clean_failure,
            "best_clean": self._best_clean,
            "ruined_epochs": self.collapsed_epochs,
            "has_stopped": self.has_stopped,
            "has_overfitted": self._is_not_robust,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"] and _Epoch(**state_dict["best"])
        self.note, self.has_stopped = state_dict["note"], state_dict["has_stopped"] and self._stops
        self.clean_failure = state_dict.get("ruin")
        self.collapsed_epochs = state_dict.get("ruined_epochs", 0)
        self._best_clean = state_dict.get("best_clean", self._best_clean)
        was_stopped_by_it = state_dict["has_stopped"] and not self.collapsed_epochs
        self._is_not_robust = state_dict.get("has_overfitted", was_stopped_by_it)
