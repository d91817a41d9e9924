"""Robust accuracy under AutoAttack, during or after training."""

import warnings
from collections.abc import Mapping, Sequence

import torch
from lightning import LightningModule, Trainer
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NormName
from sdf_at.evaluation import (
    PAPER_EPSILONS,
    Suite,
    check_suite,
    format_radius,
    radius_key,
    robust_accuracy_sweep,
)
from sdf_at.training.callbacks.measuring import Figure, MeasuringCallback


class AutoAttackCallback(MeasuringCallback):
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

    def _columns(self) -> Sequence[str]:
        return ["reduced", *map(str, self.epsilons)]

    def _measure(self, model: LightningModule, images: Tensor, labels: Tensor) -> Sequence[Tensor]:
        verdicts = robust_accuracy_sweep(
            model, images, labels, norm=self.norm, epsilons=self.epsilons, suite=self.suite,
            batch_size=self.batch_size,
        )  # fmt: skip
        for warning in {warning for verdict in verdicts for warning in verdict.warnings}:
            warnings.warn(warning, stacklevel=1)
        reduced = torch.full_like(verdicts[0].robust, verdicts[0].suite != self.suite)
        return [reduced, *(verdict.robust for verdict in verdicts)]

    def _summarize(
        self, columns: Mapping[str, Tensor], trainer: Trainer, stage: str
    ) -> list[Figure]:
        suite = f"{self.suite}_reduced" if columns["reduced"].any() else self.suite
        count = len(columns["reduced"])
        return [Figure(f"{suite}/{self.norm}_samples", "", count)] + [
            Figure(
                f"{suite}/{radius_key(self.norm, epsilon)}",
                f"Robust accuracy, {format_radius(self.norm, epsilon)} ({suite}, {count} images)",
                float(columns[str(epsilon)].mean()),
            )
            for epsilon in self.epsilons
        ]
