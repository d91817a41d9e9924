"""Robust accuracy under a suite of attacks, as a measurement."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.norms import NormName, format_radius
from sdf_at.evaluation.checklist import (
    Check,
    alarms,
    check_black_box,
    check_monotone,
    check_verdicts_repeat,
)
from sdf_at.evaluation.conditions import measuring, predict
from sdf_at.evaluation.measurement import Batch, Measurement, Summary, joined
from sdf_at.evaluation.metrics import Metric, suite_key
from sdf_at.evaluation.own_attacks import GivenSuite, SuitePlan
from sdf_at.evaluation.records import Accuracy, RobustAccuracy
from sdf_at.evaluation.suites import SUITES, check_installed, sweep
from sdf_at.evaluation.target import AttackTarget
from sdf_at.evaluation.verdict import Verdict

_OWN_PASSES = 100
# More would leave devices idle, and lose more work to a kill.
_MOST_POOLED_IMAGES, _MOST_POOLED_BATCHES = 400, 10


@dataclass(frozen=True)
class Judged:
    """A verdict for each radius, and the model's answers to the examples at those in `afresh`."""

    verdicts: list[Verdict]
    answers: list[Tensor]


@dataclass
class SuiteAccuracy(Measurement[Judged]):
    """At the radii in `afresh`, which are the threat models', no verdict is inherited."""

    given: InitVar[GivenSuite]
    norm: NormName
    epsilons: list[float]
    keeps_examples: bool = False
    seed: int = 0
    afresh: list[float] = field(default_factory=list)
    domain: Domain = PIXELS

    def __post_init__(self, given: GivenSuite) -> None:
        self.plan = SuitePlan.of(given)
        self.suite: Any = self.plan.name  # A `Suite`, unless it has attacks of the user's own.
        check_installed(self.plan, self.norm, self.epsilons, self.domain)

    @property
    def title(self) -> str:
        radii = ", ".join(format_radius(self.norm, epsilon) for epsilon in self.epsilons)
        return f"{self.suite} at {radii}"

    @property
    def key_prefix(self) -> str:
        return f"{self.suite}/{self.norm}_"

    @property
    def passes(self) -> float:
        return sum(SUITES[s].passes if isinstance(s, str) else _OWN_PASSES for s in self.plan.steps)

    @property
    def curves(self) -> Mapping[str, str]:
        return {
            suite_key(self.suite, reduced, self.norm, epsilon): (
                f"{self.suite}{' (reduced)' * reduced} at {format_radius(self.norm, epsilon)}"
            )
            for epsilon in self.epsilons
            for reduced in (False, True)
        }

    def images_together(self, batch_size: int) -> int:
        """Several batches pool their survivors, as Square takes as long for one as for many."""
        if not (self.plan.built_in and SUITES[self.plan.built_in].members):
            return batch_size
        batches = min(_MOST_POOLED_IMAGES // batch_size, _MOST_POOLED_BATCHES)
        return batch_size * max(1, batches)

    def measure(self, model: nn.Module, batch: Batch) -> Judged:
        images, labels, size = batch.images, batch.labels, batch.at_once or len(batch.labels)
        with measuring(model, self.seed):
            target = AttackTarget(
                model, images, labels, self.norm, self.seed, size, batch.surrogate, self.domain
            )
            verdicts = sweep(target, self.plan, self.epsilons, self.afresh)
            examples = (one.adversarial for one in verdicts if one.epsilon in self.afresh)
            answers = [predict(target.model, one, size) for one in examples]
        kept = slice(None if self.keeps_examples else 0)
        return Judged([replace(v, adversarial=v.adversarial[kept]) for v in verdicts], answers)

    def summarize(self, outcomes: Sequence[Judged]) -> Summary:
        verdicts = [outcome.verdicts for outcome in outcomes]
        count = sum(batch[0].samples for batch in verdicts)
        key = suite_key(self.suite, verdicts[0][0].reduced, self.norm, None)
        summary = Summary([Metric(key, "", count)])
        summary.distance_bounds[self.norm] = torch.full((count,), torch.inf)
        by_radius = dict(zip(self.epsilons, zip(*verdicts, strict=True), strict=True))
        for batches in by_radius.values():
            self._add_radius(summary, batches)
        for place, epsilon in enumerate(one for one in self.epsilons if one in self.afresh):
            summary.answers[epsilon] = torch.cat([outcome.answers[place] for outcome in outcomes])
        summary.checks = self._checks(by_radius, count)
        summary.warnings += alarms(summary.checks)
        return summary

    def _checks(self, by_radius: Mapping[float, Sequence[Verdict]], count: int) -> list[Check]:
        radii = by_radius.items()
        wins = {radius: joined([one.black_box_wins for one in own]) for radius, own in radii}
        robust = {radius: torch.cat([one.robust for one in own]) for radius, own in radii}
        reversals = (joined([one.reversals for one in own]) for own in by_radius.values())
        # Which of a random model's images count as robust changes from draw to draw.
        is_random = by_radius[self.epsilons[0]][0].draws > 1
        return [
            check_black_box(self.norm, wins, count),
            check_monotone(self.norm, robust, () if is_random else self.afresh),
            check_verdicts_repeat(max(reversals, key=lambda tally: tally.failed)),
        ]

    def _add_radius(self, summary: Summary, batches: Sequence[Verdict]) -> None:
        first, robust = batches[0], torch.cat([batch.robust for batch in batches])
        broken_by = [name for batch in batches for name in batch.broken_by]
        longest_first = sorted(batches, key=lambda batch: -len(batch.attacked))
        row = RobustAccuracy(
            **vars(Accuracy.of(robust)),
            suite=first.suite,
            norm=self.norm,
            epsilon=first.epsilon,
            reused=sum(batch.reused for batch in batches),
            seconds=sum(batch.seconds for batch in batches),
            forwards=sum(batch.forwards * batch.samples for batch in batches) / len(robust),
            backwards=sum(batch.backwards * batch.samples for batch in batches) / len(robust),
            broken_by=dict(Counter(filter(None, broken_by))),
            worst_case=Accuracy.of(robust),
            attacked=_total(batch.attacked for batch in longest_first),
            draws=max(batch.draws for batch in batches),
            has_gradient=first.has_gradient,
            suite_name=self.suite,
            quick=self.suite == "sdf",
            built_in=None if self.plan.built_in == self.suite else self.plan.built_in,
            reduced=first.reduced,
            skipped=first.skipped,
            inherited=sum(batch.inherited for batch in batches),
            survivors_attacked=_total(batch.survivors_attacked for batch in longest_first),
        )
        summary.robust_accuracy.append(row)
        summary.metrics.append(row.metric())
        key = f"{self.norm}/{row.suite}/{row.epsilon:.6g}"
        summary.columns |= {f"{key}/robust": robust.tolist(), f"{key}/broken_by": broken_by}
        if self.keeps_examples:
            summary.examples[key] = torch.cat([batch.adversarial for batch in batches])
        bounds = summary.distance_bounds[self.norm]
        bounds[~robust] = bounds[~robust].clamp(max=row.epsilon)
        for batch in batches:
            place = f"{row.suite} in {self.norm}, in one batch"
            summary.warnings += [*(f"{place}: {text}" for text in batch.remarks), *batch.notes]


def _total(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    return dict(sum(map(Counter, counts), Counter[str]()))
