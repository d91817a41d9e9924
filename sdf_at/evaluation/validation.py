"""The quick robust accuracy that a run is validated by, and that chooses its best checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.threat import ThreatModel, describe_union
from sdf_at.attacks import Problem, is_fooled_within
from sdf_at.evaluation.conditions import averaged, count_classes
from sdf_at.evaluation.distances import MinimumNorm, minimum_norm
from sdf_at.evaluation.geometry import cosine_with_normal
from sdf_at.evaluation.measurement import Batch, Measurement, Summary, joined
from sdf_at.evaluation.metrics import UNION, Kind, Metric
from sdf_at.evaluation.outcomes import Attacked
from sdf_at.evaluation.records import Accuracy, RobustAccuracy

_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR = 40, 2
_MANY_UNSETTLED = 0.25
_SHORT_STEPS, _TARGETED_STEPS, _TARGETS = 8, 20, 3
_LARGE_GAP, _LEAST_IMAGES_IN_A_GAP = 0.03, 4


@dataclass(frozen=True)
class Validated:
    """`robust` marks the images that withstand both attacks, and `confirmed` those not in doubt."""

    attacked: Attacked
    robust: Tensor
    confirmed: Tensor


@dataclass
class QuickRobustness(Measurement[Validated]):
    """SDF with a small budget, then a search at the radius itself, which is misled in other ways.

    Both go further on the images where SDF has not converged.
    """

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
        return self._sdf.passes + 2 * _SHORT_STEPS

    @property
    def attacks(self) -> str:
        return f"{self._sdf.attack}+pgd"

    @property
    def _sdf(self) -> MinimumNorm:
        attack = "sdf" if self.budget is None else f"sdf-{self.budget}"
        return MinimumNorm(attack, self.threat.norm, keeps_examples=True, domain=self.threat.domain)

    @property
    def _second_attack(self) -> str:
        return f"sdf-{max(_LEAST_SECOND_BUDGET, _SECOND_BUDGET_FACTOR * (self.budget or 0))}"

    def measure(self, model: nn.Module, batch: Batch) -> Validated:
        first = self._sdf.measure(model, batch)
        assert first.adversarial is not None
        cosine = cosine_with_normal(
            model, batch.images, batch.labels, first.adversarial, self.threat.domain
        )
        robust = self._withstand_the_radius(model, batch, first)
        robust, confirmed = self._search_again(model, batch, first, robust)
        return Validated(replace(first, adversarial=None, cosine=cosine), robust, confirmed)

    def _withstand_the_radius(self, model: nn.Module, batch: Batch, first: Attacked) -> Tensor:
        robust, radius = first.distance > self.threat.radius, self.threat.radius
        attacked, _ = averaged(model, len(robust))

        def attack(among: Tensor, steps: int, rank: int | None) -> None:
            if len(rows := (robust & among).nonzero().squeeze(1)):
                problem = Problem.of(
                    attacked,
                    batch.images[rows],
                    batch.labels[rows],
                    self.threat.norm,
                    domain=self.threat.domain,
                )
                robust[rows] = ~is_fooled_within(problem, radius, steps, rank)

        by_sdf = robust.clone()
        attack(by_sdf, _SHORT_STEPS, None)
        is_misled = int((by_sdf & ~robust).sum()) > _LARGE_GAP * len(robust)
        for rank in range(min(_TARGETS, count_classes(model, batch.images) - 1)):
            attack(~first.settled | is_misled, _TARGETED_STEPS, rank)
        return robust

    def _search_again(
        self, model: nn.Module, batch: Batch, first: Attacked, robust: Tensor
    ) -> tuple[Tensor, Tensor]:
        confirmed, rows = robust & first.settled, (robust & ~first.settled).nonzero().squeeze(1)
        if len(rows):
            second = minimum_norm(
                model, batch.images[rows], batch.labels[rows], attack=self._second_attack,
                norm=self.threat.norm, batch_size=len(rows), bounds=self.threat.bounds,
                mask=self.threat.mask,
            )  # fmt: skip
            robust[rows], expected = second.distance > self.threat.radius, second.distance
            if int((~robust[rows]).sum()) > _LARGE_GAP * len(robust):
                # It breaks what both attacks missed, so expect a third search to gain as much.
                kept = (second.distance / first.distance[rows]).clamp(max=1)
                expected = expected.where(second.settled, kept * expected)
            confirmed[rows] = second.success & (expected > self.threat.radius)
        return robust, confirmed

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
        is_in_doubt = fraction((found.distance > radius) & ~whole.confirmed) > _LARGE_GAP
        if unsettled > _MANY_UNSETTLED and is_in_doubt:  # No numbers, so Python shows it once.
            summary.warnings.append(
                f"{attack} has not settled on many images, so {norm}/robust_accuracy may be far "
                f"too high. Go by {norm}/confirmed_accuracy, which best.ckpt is chosen by, or "
                "raise the callback's budget."
            )
        label = f"Confirmed at {self.threat} ({self._second_attack} where in doubt)"
        confirmed = detail("confirmed_accuracy", fraction(whole.confirmed), label, True)
        robust, by_sdf = fraction(whole.robust), fraction(found.distance > radius)
        if by_sdf - robust > max(_LARGE_GAP, _LEAST_IMAGES_IN_A_GAP / row.samples):
            summary.warnings.append(
                f"The model misleads {attack}: other searches within {self.threat} break images "
                f"that it leaves standing. If {norm}/attack_gap grows, the model is learning to "
                "hide its gradients, so give the adversary more steps."
            )
        assert found.cosine is not None
        summary.metrics += [
            detail("mean_distance", row.mean, f"Mean {norm} distance"),
            detail("fooling_rate", row.fooling_rate, f"Fooling rate in {norm}", True),
            detail("failure_share", row.failures / row.samples),
            detail("unsettled_share", unsettled),
            replace(confirmed, samples=row.samples),
            detail("backwards", row.backwards),
            detail("cosine", float(torch.nanmean(found.cosine))),
            detail("samples", row.samples),
            detail("attack_gap", by_sdf - robust),
            Metric.robust_accuracy(
                f"{norm}/robust_accuracy", robust, norm, radius, self.attacks, row.samples
            ).with_outcomes(whole.robust),
            Metric.robust_accuracy(
                f"{norm}/sdf_accuracy", by_sdf, norm, radius, attack, row.samples
            ).with_outcomes(found.distance > radius),
        ]
        self._add_row(summary, whole)
        return summary

    def _add_row(self, summary: Summary, whole: Validated) -> None:
        norm, radius, accuracy = self.threat.norm, self.threat.radius, Accuracy.of(whole.robust)
        names: dict[str, Any] = {"suite": self.attacks, "suite_name": self.attacks, "norm": norm}
        summary.robust_accuracy = [
            RobustAccuracy(
                **vars(accuracy), **names, epsilon=radius, worst_case=accuracy, quick=True
            )
        ]
        distance = whole.attacked.distance
        summary.distance_bounds[norm] = distance.where(whole.robust, distance.clamp(max=radius))
        summary.columns[f"{norm}/{self.attacks}/{radius:.6g}/robust"] = whole.robust.tolist()


@dataclass
class QuickUnion(Measurement[list[Validated]]):
    """The metrics of all `parts`, and those of the union of the parts in these `norms`."""

    parts: list[QuickRobustness]
    norms: list[str]

    @property
    def title(self) -> str:
        return ", ".join(part.title for part in self.parts)

    @property
    def key_prefix(self) -> str:
        return self.parts[0].key_prefix

    @property
    def passes(self) -> float:
        return sum(part.passes for part in self.parts)

    @property
    def threats(self) -> list[ThreatModel]:
        return [part.threat for part in self.parts if part.threat.norm in self.norms]

    @property
    def curves(self) -> Mapping[str, str]:
        others = (part.threat for part in self.parts[1:])
        labels = {one.norm: f"Robust at {one}" for one in others} | {UNION: "Robust in the union"}
        return {f"{group}/robust_accuracy": f"{text}, estimated" for group, text in labels.items()}

    def measure(self, model: nn.Module, batch: Batch) -> list[Validated]:
        return [part.measure(model, batch) for part in self.parts]

    def summarize(self, outcomes: Sequence[list[Validated]]) -> Summary:
        by_part = list(zip(self.parts, zip(*outcomes, strict=True), strict=True))
        summaries = [part.summarize(own) for part, own in by_part]
        members = [own for part, own in by_part if part.threat.norm in self.norms]
        robust, confirmed = (
            torch.stack([torch.cat([getattr(one, name) for one in own]) for own in members]).all(0)
            for name in ("robust", "confirmed")
        )
        name, attack = describe_union(self.threats), self.parts[0].attacks
        details = {"confirmed_accuracy": int(confirmed.sum()) / len(robust), "samples": len(robust)}
        return replace(
            summaries[0],
            metrics=[
                Metric.union(f"{UNION}/robust_accuracy", robust, name, attack),
                *(Metric(f"{UNION}/{k}", "", v, kind=Kind.DETAIL) for k, v in details.items()),
                *(metric for one in summaries for metric in one.metrics),
            ],
            warnings=[text for one in summaries for text in one.warnings],
            minimum_norm=[row for one in summaries for row in one.minimum_norm],
            robust_accuracy=[row for one in summaries for row in one.robust_accuracy],
            columns={k: v for one in summaries for k, v in one.columns.items()},
            distance_bounds={k: v for one in summaries for k, v in one.distance_bounds.items()},
        )
