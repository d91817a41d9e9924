"""Robust accuracy under AutoAttack, during or after training."""

import warnings
from dataclasses import dataclass

import torch
from lightning import Trainer
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NormName
from sdf_at.evaluation import (
    PAPER_EPSILONS,
    Suite,
    check_suite,
    format_radius,
    radius_key,
    robust_accuracy_sweep,
    suite_passes,
)
from sdf_at.report import Figure
from sdf_at.training.callbacks.measuring import MeasuringCallback


@dataclass(frozen=True)
class Survivors:
    """`robust` has a column for each ε; `reduced` counts batches that part of the suite missed."""

    robust: Tensor
    reduced: int
    warnings: list[str]


class AutoAttackCallback(MeasuringCallback[Survivors]):
    """Logs robust accuracy at each ε, as `STAGE/SUITE/NORM_EPSILON`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: `l2` or `linf`.
        epsilons: The radii; by default the paper's.
        suite: Which attacks to run.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = None,
        at_end: bool = True,
        norm: NormName = "l2",
        epsilons: list[float] | None = None,
        suite: Suite = "autoattack",
        batch_size: int = 250,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)
        if epsilons is not None and not epsilons:
            raise InputError("epsilons is empty. To turn AutoAttack off, set its samples to 0.")
        check_suite(norm, epsilons or [], suite)
        self.norm, self.suite = norm, suite
        self.epsilons = sorted(set(epsilons or PAPER_EPSILONS[norm]))

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm, suite=self.suite)

    @property
    def title(self) -> str:
        radii = ", ".join(format_radius(self.norm, epsilon) for epsilon in self.epsilons)
        return f"{self.suite} at {radii}"

    @property
    def key_prefix(self) -> str:
        return f"{self.suite}/{self.norm}_"

    @property
    def passes(self) -> float:
        return suite_passes(self.suite)

    def _measure(self, model: nn.Module, images: Tensor, labels: Tensor, first: bool) -> Survivors:
        verdicts = robust_accuracy_sweep(
            model, images, labels, norm=self.norm, epsilons=self.epsilons, suite=self.suite,
            batch_size=self.batch_size,
        )  # fmt: skip
        return Survivors(
            robust=torch.stack([verdict.robust for verdict in verdicts], 1),
            reduced=int(verdicts[0].suite != self.suite),
            warnings=[warning for verdict in verdicts for warning in verdict.warnings],
        )

    def _summarize(self, record: Survivors, trainer: Trainer, stage: str) -> list[Figure]:
        for warning in dict.fromkeys(record.warnings if trainer.is_global_zero else ()):
            warnings.warn(warning, stacklevel=1)
        suite, count = f"{self.suite}_reduced" if record.reduced else self.suite, len(record.robust)
        return [Figure(f"{suite}/{self.norm}_samples", "", count)] + [
            Figure(
                f"{suite}/{radius_key(self.norm, epsilon)}",
                f"Robust accuracy, {format_radius(self.norm, epsilon)} ({suite}, {count} images)",
                int(robust.sum()) / count,
                is_share=True,
            )
            for epsilon, robust in zip(self.epsilons, record.robust.T, strict=True)
        ]
