"""Distance to the decision boundary, during training."""

import warnings
from dataclasses import dataclass

import torch
from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor, nn

from sdf_at._core.checks import check_counts
from sdf_at._core.norms import NormName, norm_named
from sdf_at.attacks import AttackResult
from sdf_at.evaluation import (
    USUAL_EPSILON,
    accuracy_beyond,
    attack_passes,
    check_suite,
    cosine_with_normal,
    format_radius,
    minimum_norm,
    summarize_distances,
)
from sdf_at.report import EXAMPLES_IN_TABLE, Figure, ShownExamples, distance_media
from sdf_at.training.callbacks.measuring import MeasuringCallback

_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR = 40, 2
_MANY_UNSETTLED = 0.25


@dataclass(frozen=True)
class Nearest:
    """Each image's nearest example: its distance, its cost, and its cosine with the normal.

    `confirmed` marks the robust images whose verdict is not in doubt.
    """

    distance: Tensor
    forwards: Tensor
    backwards: Tensor
    cosine: Tensor
    settled: Tensor
    confirmed: Tensor
    shown: ShownExamples | None


class MinimumNormCallback(MeasuringCallback[Nearest]):
    """Logs SDF's distances and the robust accuracy that they imply, as `STAGE/NORM/...`.

    A model can learn to mislead a short attack. So the robust images on which SDF has not settled
    get a longer search, and `confirmed_accuracy` counts only those that withstand it.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: `l2` or `linf`.
        epsilon: The radius of the robust accuracy; by default 0.5 in l2 and 8/255 in l-infinity.
        budget: Backward passes for each image. None runs the published algorithm.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = 2,
        at_end: bool = True,
        norm: NormName = "l2",
        epsilon: float | None = None,
        budget: int | None = 10,
        batch_size: int = 128,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)
        norm_named(norm)
        self.norm, self.epsilon = norm, USUAL_EPSILON[norm] if epsilon is None else epsilon
        check_suite(norm, [self.epsilon], "sdf")
        check_counts(budget=budget)
        self._attack = "sdf" if budget is None else f"sdf-{budget}"
        second_budget = max(_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR * (budget or 0))
        self._second_attack = f"sdf-{second_budget}"

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm)

    @property
    def title(self) -> str:
        return f"{self._attack} in {self.norm}"

    @property
    def key_prefix(self) -> str:
        return f"{self.norm}/"

    @property
    def passes(self) -> float:
        return attack_passes(self._attack)

    def _measure(self, model: nn.Module, images: Tensor, labels: Tensor, first: bool) -> Nearest:
        result = minimum_norm(
            model, images, labels, attack=self._attack, norm=self.norm, batch_size=self.batch_size
        )
        cosine = cosine_with_normal(model, images, labels, result.adversarial)
        parts = (images, result.adversarial, labels, result.distance)
        shown = ShownExamples(*(part[:EXAMPLES_IN_TABLE] for part in parts)) if first else None
        confirmed = self._confirmed(model, images, labels, result)
        costs = result.forwards, result.backwards
        return Nearest(result.distance, *costs, cosine, result.settled, confirmed, shown)

    def _confirmed(
        self, model: nn.Module, images: Tensor, labels: Tensor, first: AttackResult
    ) -> Tensor:
        robust = first.distance > self.epsilon
        confirmed, rows = robust & first.settled, (robust & ~first.settled).nonzero().squeeze(1)
        if len(rows):
            second = minimum_norm(
                model, images[rows], labels[rows], attack=self._second_attack, norm=self.norm,
                batch_size=self.batch_size,
            )  # fmt: skip
            # Where it has still not settled, expect a third search to gain as much as this one.
            kept = (second.distance / first.distance[rows]).clamp(max=1)
            expected = second.distance.where(second.settled, kept * second.distance)
            confirmed[rows] = second.success & (expected > self.epsilon)
        return confirmed

    def _summarize(self, record: Nearest, trainer: Trainer, stage: str) -> list[Figure]:
        distance, norm = record.distance, self.norm
        summary = summarize_distances(distance, record.forwards, record.backwards)
        unsettled = int((~record.settled & (distance > 0)).sum()) / summary.samples
        confirmed = int(record.confirmed.sum()) / summary.samples
        if unsettled > _MANY_UNSETTLED:  # Without figures, so that Python shows it only once.
            summary.warnings.append(
                f"{self._attack} has not settled on many images, so {norm}/robust_accuracy may be "
                f"far too high. Go by {norm}/confirmed_accuracy, which best.ckpt is chosen by, or "
                "raise the callback's budget."
            )
        if trainer.is_global_zero:
            for warning in summary.warnings:
                warnings.warn(warning, stacklevel=1)
            for logger in trainer.loggers:
                if isinstance(logger, WandbLogger):
                    media = distance_media(f"{stage}/{norm}", distance, record.shown)
                    logger.log_metrics(media, trainer.global_step)
        radius = format_radius(norm, self.epsilon)
        confirmed_label = f"Confirmed at {radius} ({self._second_attack} where in doubt)"
        return [
            Figure(f"{norm}/median_distance", f"Median {norm} distance", summary.median),
            Figure(f"{norm}/mean_distance", f"Mean {norm} distance", summary.mean),
            Figure(f"{norm}/fooling_rate", "Fooling rate", summary.fooling_rate, is_share=True),
            Figure(f"{norm}/failure_share", "", summary.failures / summary.samples),
            Figure(f"{norm}/unsettled_share", "", unsettled),
            Figure(f"{norm}/confirmed_accuracy", confirmed_label, confirmed, is_share=True),
            Figure(f"{norm}/backwards", "", summary.backwards),
            Figure(f"{norm}/cosine", "", float(torch.nanmean(record.cosine))),
            Figure(f"{norm}/samples", "", summary.samples),
            Figure(
                f"{norm}/robust_accuracy",
                f"Robust accuracy, {radius} ({self._attack}, {summary.samples} images)",
                accuracy_beyond(distance, [self.epsilon])[0],
                is_share=True,
            ),
        ]
