"""The quick robust accuracy that a run is validated by, and that chooses its best checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from sdf_at._core.records import joined
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.baselines import minimum_norm
from sdf_at.evaluation.geometry import cosine_with_normal
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.measurements.minimum_norm import MinimumNorm
from sdf_at.evaluation.metrics import Kind, Metric
from sdf_at.evaluation.records import Attacked

_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR = 40, 2
_MANY_UNSETTLED = 0.25


@dataclass(frozen=True)
class Validated:
    """`confirmed` marks the robust images whose verdict is not in doubt."""

    attacked: Attacked
    confirmed: Tensor


@dataclass
class QuickRobustness(Measurement[Validated]):
    """SDF with a small budget, and a longer search where that has not converged."""

    threat: ThreatModel
    budget: int | None

    @property
    def title(self) -> str:
        return self._sdf.title

    @property
    def key_prefix(self) -> str:
        return self._sdf.key_prefix

    @property
    def passes(self) -> float:
        return self._sdf.passes

    @property
    def _sdf(self) -> MinimumNorm:
        attack = "sdf" if self.budget is None else f"sdf-{self.budget}"
        return MinimumNorm(attack, self.threat.norm, keeps_examples=True)

    @property
    def _second_attack(self) -> str:
        return f"sdf-{max(_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR * (self.budget or 0))}"

    def measure(self, model: nn.Module, batch: Batch) -> Validated:
        first = self._sdf.measure(model, batch)
        assert first.adversarial is not None
        cosine = cosine_with_normal(model, batch.images, batch.labels, first.adversarial)
        confirmed = self._confirmed(model, batch, first)
        return Validated(replace(first, adversarial=None, cosine=cosine), confirmed)

    def _confirmed(self, model: nn.Module, batch: Batch, first: Attacked) -> Tensor:
        robust = first.distance > self.threat.radius
        confirmed, rows = robust & first.settled, (robust & ~first.settled).nonzero().squeeze(1)
        if len(rows):
            second = minimum_norm(
                model, batch.images[rows], batch.labels[rows], attack=self._second_attack,
                norm=self.threat.norm, batch_size=len(rows),
            )  # fmt: skip
            # Where it has still not converged, expect a third search to gain as much as this one.
            kept = (second.distance / first.distance[rows]).clamp(max=1)
            expected = second.distance.where(second.settled, kept * second.distance)
            confirmed[rows] = second.success & (expected > self.threat.radius)
        return confirmed

    def summarize(self, outcomes: Sequence[Validated]) -> Summary:
        whole, norm, radius = joined(outcomes), self.threat.norm, self.threat.radius
        found, attack = whole.attacked, self._sdf.attack
        summary = self._sdf.summarize([found])
        (row,) = summary.minimum_norm

        def fraction(images: Tensor) -> float:
            return int(images.sum()) / row.samples

        def detail(name: str, value: float, label: str = "", is_share: bool = False) -> Metric:
            return Metric(f"{norm}/{name}", label, value, is_share, Kind.DETAIL)

        unsettled = fraction(~found.settled & (found.distance > 0))
        if unsettled > _MANY_UNSETTLED:  # Without numbers, so that Python shows it only once.
            summary.warnings.append(
                f"{attack} has not settled on many images, so {norm}/robust_accuracy may be far "
                f"too high. Go by {norm}/confirmed_accuracy, which best.ckpt is chosen by, or "
                "raise the callback's budget."
            )
        label = f"Confirmed at {self.threat} ({self._second_attack} where in doubt)"
        confirmed = detail("confirmed_accuracy", fraction(whole.confirmed), label, True)
        robust = fraction(found.distance > radius)
        assert found.cosine is not None
        summary.metrics += [
            detail("mean_distance", row.mean, f"Mean {norm} distance"),
            detail("fooling_rate", row.fooling_rate, "Fooling rate", True),
            detail("failure_share", row.failures / row.samples),
            detail("unsettled_share", unsettled),
            replace(confirmed, samples=row.samples),
            detail("backwards", row.backwards),
            detail("cosine", float(torch.nanmean(found.cosine))),
            detail("samples", row.samples),
            Metric.robust_accuracy(
                f"{norm}/robust_accuracy", robust, norm, radius, attack, row.samples
            ),
        ]
        return summary
