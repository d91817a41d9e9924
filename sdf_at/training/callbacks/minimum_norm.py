"""Distance to the decision boundary, during training."""

import warnings
from collections.abc import Mapping, Sequence

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor

from sdf_at._core.checks import check_counts, check_norm
from sdf_at._core.norms import NormName
from sdf_at.evaluation import (
    USUAL_EPSILON,
    accuracy_beyond,
    check_suite,
    cosine_with_normal,
    format_radius,
    minimum_norm,
    summarize_distances,
)
from sdf_at.report import EXAMPLES_IN_TABLE, distance_media
from sdf_at.training.callbacks.measuring import Figure, MeasuringCallback


class MinimumNormCallback(MeasuringCallback):
    """Logs SDF's distances and the robust accuracy that they imply, as `STAGE/NORM/...`.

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
        check_norm(norm)
        self.norm, self.epsilon = norm, USUAL_EPSILON[norm] if epsilon is None else epsilon
        check_suite(norm, [self.epsilon], "sdf")
        check_counts(budget=budget)
        self._attack = "sdf" if budget is None else f"sdf-{budget}"
        self._examples: list[Tensor] = []

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm)

    def _columns(self) -> Sequence[str]:
        return "distance", "forwards", "backwards", "cosine"

    def _measure(self, model: LightningModule, images: Tensor, labels: Tensor) -> Sequence[Tensor]:
        result = minimum_norm(
            model, images, labels, attack=self._attack, norm=self.norm, batch_size=self.batch_size
        )
        if not self._examples:
            shown = (images, result.adversarial, labels, result.distance)
            self._examples = [part[:EXAMPLES_IN_TABLE].cpu() for part in shown]
        cosine = cosine_with_normal(model, images, labels, result.adversarial)
        return result.distance, result.forwards, result.backwards, cosine

    def _summarize(
        self, columns: Mapping[str, Tensor], trainer: Trainer, stage: str
    ) -> list[Figure]:
        distance, norm = columns["distance"], self.norm
        summary = summarize_distances(distance, columns["forwards"], columns["backwards"])
        examples, self._examples = self._examples, []
        if trainer.is_global_zero:
            for warning in summary.warnings:
                warnings.warn(warning, stacklevel=1)
            for logger in trainer.loggers:
                if isinstance(logger, WandbLogger):
                    media = distance_media(f"{stage}/{norm}", distance, *examples)
                    logger.log_metrics(media, trainer.global_step)
        radius = format_radius(norm, self.epsilon)
        return [
            Figure(f"{norm}/median_distance", f"Median {norm} distance", summary.median),
            Figure(f"{norm}/mean_distance", f"Mean {norm} distance", summary.mean),
            Figure(f"{norm}/fooling_rate", "Fooling rate", summary.fooling_rate),
            Figure(f"{norm}/failure_share", "", summary.failures / summary.samples),
            Figure(f"{norm}/backwards", "", summary.backwards),
            Figure(f"{norm}/cosine", "", float(torch.nanmean(columns["cosine"]))),
            Figure(f"{norm}/samples", "", summary.samples),
            Figure(
                f"{norm}/robust_accuracy",
                f"Robust accuracy, {radius} ({self._attack}, {summary.samples} images)",
                accuracy_beyond(distance, [self.epsilon])[0],
            ),
        ]
