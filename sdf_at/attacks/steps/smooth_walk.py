"""Budgeted SDF's walk where the linearised boundary can be trusted.

DeepFool's step and SDF's projection aim at the same plane, so one step does both: pull the point
towards the image, then project it onto that plane.
"""

from dataclasses import dataclass

from torch import Tensor

from sdf_at._core.norms import choose_rows, row_dot
from sdf_at.attacks.steps.boundary import Boundary, step_to_plane
from sdf_at.attacks.steps.plan import Schedule
from sdf_at.attacks.steps.walk import Ground, Leg, Sight, Walk, cosine_fall

# The share of its length that a pull takes off a perturbation. 1 is SDF's projection, and 0 is
# DeepFool's step. Tuned on training images.
_FIRST_SHARE, _FIRST_TARGETED_SHARE, _LAST_SHARE = 0.8, 0.55, 0.04
# A targeted step mixes the classes that nearly lead, or it would zigzag between them.
_TARGETED_SOFTNESS = 0.2
NEWTON_STEPS = 3


@dataclass(frozen=True)
class SmoothWalk:
    """Without `pulls` it is DeepFool. `checks` keeps the first step on the nearest boundary's
    rival, so that its normal can be compared with the one at the image."""

    ground: Ground
    schedule: Schedule
    pulls: bool
    checks: bool

    def walk(self, boundaries: list[Boundary]) -> Walk:
        problem, first_rival = self.ground.problem, None
        if self.schedule.racers:
            start = yield from self._race(boundaries[: self.schedule.racers])
        else:
            start = problem.clip(boundaries[0].step)
            first_rival = boundaries[0].rival if self.checks else None
        del boundaries  # Each holds a batch of steps.
        first_share = _FIRST_TARGETED_SHARE if problem.targeted else _FIRST_SHARE
        steps = self.schedule.final_steps
        rivals = [first_rival, *[None] * steps][:steps]
        end, _ = yield from self._descend(start, rivals, first_share, _LAST_SHARE)
        return end

    def _race(self, racers: list[Boundary]) -> Walk:
        """Follow each boundary a few steps: the one that looks nearest at first often is not."""
        steps, clip = self.schedule.steps_per_racer, self.ground.problem.clip
        legs = (
            self._descend(clip(step), [rival] * steps, _FIRST_SHARE, _FIRST_SHARE / steps)
            for _, rival, step in racers
        )
        winner, least = yield from next(legs)
        for leg in legs:
            end, estimate = yield from leg
            winner, least = choose_rows(estimate < least, end, winner), estimate.fmin(least)
        return winner

    def _descend(self, here: Tensor, rivals: list[Tensor | None], first: float, last: float) -> Leg:
        """Take a step for each of `rivals`, None being the leading class, as the share falls."""
        ground, estimate = self.ground, self.ground.nearest.least
        for step, rival in enumerate(rivals, 1):
            share = cosine_fall(first, last, step / len(rivals))
            if ground.problem.targeted and rival is None:
                aim = ground.blended(_TARGETED_SOFTNESS * share, here)
            else:
                aim = ground.against(rival, here)
            here, estimate = self._step(here, (yield aim), rival, share)
        return here, estimate

    def _step(
        self, here: Tensor, sight: Sight, rival: Tensor | None, share: float
    ) -> tuple[Tensor, Tensor]:
        problem, norm, (logits, normal) = self.ground.problem, self.ground.problem.norm, sight
        margin = problem.margin(logits) if rival is None else problem.margin_against(logits, rival)
        length = norm.length(here)
        pulled = norm.limit(here, (1 - share) * length) if self.pulls else here
        height = row_dot(normal, here) - margin + self.ground.beyond(share)
        after = problem.clip(pulled + step_to_plane(problem, pulled, normal, height, NEWTON_STEPS))
        # A dead gradient puts the boundary infinitely far away.
        return after, length - margin / norm.dual_length(normal)
