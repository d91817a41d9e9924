"""The suite `auto`, which spends passes where a verdict is in doubt.

SDF gives each image a distance that is never too small. An image whose distance lies just beyond
ε is in doubt, as a better attack may gain the rest. How much there is to gain depends on the
network: little on a smooth one, and more on a rough one, where SDF seldom settles.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import NORMS, distance_between
from sdf_at.evaluation.autoattack import APGD_CE, APGD_T, FAB_T, SQUARE, Member
from sdf_at.evaluation.survivors import Survivors
from sdf_at.evaluation.target import AttackTarget, NearestExamples


class Reach(NamedTuple):
    """An attack runs on the survivors that SDF put within this multiple of ε, or failed on."""

    settled: float
    unsettled: float


_EVERY_IMAGE = Reach(math.inf, math.inf)
# The reaches were chosen on training images. The smallest budget only clears away the easy ones.
_SDF_BUDGETS = {4: _EVERY_IMAGE, 20: _EVERY_IMAGE, 100: Reach(1.25, 2)}
# Each member gets the nearest unsettled images, as any one may be the only one that beats SDF.
_MEMBERS = {
    # Where a network is flat, SDF can end many times too far out. A random start gets past that.
    Member("apgd-t", steps=20): Reach(1, math.inf),
    # On rough networks, Square finds more that SDF has just missed than the others do.
    SQUARE: Reach(1, 1.05),
    APGD_CE: Reach(1.02, 1.05),
    APGD_T: Reach(1.01, 1.05),
    FAB_T: Reach(1, 1.05),
}
# Once a member has gained some fraction on SDF, the next images may be out by this many times that.
_CAUTION = 2
# Where the last budget shortens a distance this many times, the others may be as far out.
_ERRATIC = 2
# Masked gradients fool neither a random start nor a search that uses no gradients.
_CHECKS = {APGD_CE: "check-apgd", Member("square", steps=1000): "check-square"}
_CHECKED_FRACTION = 0.05


class Auto:
    """Attacks at one ε after another, and remembers how far SDF was seen to be out."""

    def __init__(self, target: AttackTarget, nearest: NearestExamples) -> None:
        self._target, self._nearest = target, nearest
        self._least_reach = 1.0
        self._checked = 0
        self.warnings: list[str] = []

    def attack(self, survivors: Survivors) -> None:
        self._run_sdf(survivors)
        before_members = survivors.pending.clone()
        self._run_leading_apgd(survivors)
        self._run_members(survivors)
        if self._check_finds_more(survivors):
            self._least_reach = math.inf
            self._run_members(survivors)
        # A smaller ε then knows that these are nearer than SDF had thought.
        missed = (before_members & ~survivors.pending).nonzero().squeeze(1)
        self._nearest.correct(missed, survivors.examples[missed])

    def _within(self, reach: Reach, epsilon: float) -> Tensor:
        distance = self._nearest.distance
        multiple = torch.where(self._nearest.settled, float(reach.settled), float(reach.unsettled))
        limit = multiple.clamp(min=self._least_reach) * epsilon
        is_count = NORMS[self._target.norm].is_count  # One more change is the least beyond ε.
        return (distance <= (limit.ceil() if is_count else limit)) | distance.isinf()

    def _run_sdf(self, survivors: Survivors) -> None:
        for budget, reach in _SDF_BUDGETS.items():
            before = self._nearest.distance.clone()
            search = partial(self._nearest.search, budget=budget)
            survivors.attack(f"sdf-{budget}", search, self._within(reach, survivors.epsilon))
        shortened = before / self._nearest.distance
        most = max(shortened[shortened.isfinite()].tolist(), default=1)
        if most >= _ERRATIC:
            self._least_reach = max(self._least_reach, most)

    def _run_leading_apgd(self, survivors: Survivors) -> None:
        """In a norm where APGD often beats SDF, its gains widen only its own reach."""
        reach, needed = 1.0, 1 + NORMS[self._target.norm].apgd_lead
        while needed > reach:
            reach = needed
            needed = self._run(survivors, {APGD_CE: Reach(reach, reach)})

    def _run_members(self, survivors: Survivors) -> None:
        """Go on for as long as what they break widens their reach."""
        while (needed := self._run(survivors, _MEMBERS)) > self._least_reach:
            self._least_reach = needed

    def _run(self, survivors: Survivors, reaches: dict[Member, Reach]) -> float:
        """Returns the reach that is called for by what they broke."""
        before = survivors.pending.clone()
        for wanted, reach in reaches.items():
            for member in self._target.applicable([wanted]):
                close = self._within(reach, survivors.epsilon)
                survivors.run(member, close & ~survivors.had(member.label))
        distance = self._nearest.distance
        broken = before & ~survivors.pending & distance.isfinite()
        # FAB's examples can lie well inside ε, and then show that SDF was further out.
        found = survivors.examples[broken], self._target.images[broken]
        gains = distance[broken] / distance_between(*found, self._target.norm) - 1
        return 1 + _CAUTION * max(gains.tolist(), default=0)

    def _check_finds_more(self, survivors: Survivors) -> bool:
        """Try a sample of the survivors that looked safe, spread evenly from the nearest on."""
        rest = (survivors.pending & ~survivors.had(SQUARE.label)).nonzero().squeeze(1)
        count = math.ceil(_CHECKED_FRACTION * len(rest)) - self._checked
        if count <= 0 or math.isinf(self._least_reach):
            return False
        self._checked += count
        nearest_first = rest[self._nearest.distance[rest].argsort(stable=True)]
        sample = torch.zeros_like(survivors.pending)
        sample[nearest_first[[place * len(rest) // count for place in range(count)]]] = True
        for wanted, name in _CHECKS.items():
            for member in self._target.applicable([wanted]):
                survivors.run(member, sample, name if member == wanted else f"check-{member.name}")
        if broken := int((sample & ~survivors.pending).sum()):
            self.warnings.append(
                f"A check broke {broken} of {count} images that SDF had found safe, so every "
                "attack was run on every survivor. The model may have masked gradients, and "
                "an attack that is made for it may break more."
            )
        return broken > 0
