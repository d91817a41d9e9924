"""Budgeted SDF's trajectory where the linearised boundary can be trusted.

DeepFool's step and SDF's projection aim at the same plane, so one step does both: pull the point
towards the image, then project it onto that plane.
"""

from dataclasses import dataclass

from torch import Tensor

from sdf_at._core.norms import choose_rows, row_dot
from sdf_at.attacks.steps.boundary import Boundary, step_to_plane
from sdf_at.attacks.steps.plan import Schedule
from sdf_at.attacks.steps.trajectory import (
    Descent,
    Response,
    Search,
    Trajectory,
    against,
    cosine_fall,
)

# The fraction of its length that a pull takes off a perturbation. 1 is SDF's projection, and 0 is
# DeepFool's step. Tuned on training images.
_FIRST_PULL, _FIRST_TARGETED_PULL, _LAST_PULL = 0.8, 0.7, 0.04
# A targeted step mixes the classes that nearly lead, or it would zigzag between them.
_TARGETED_SOFTNESS = 0.2
# The way to a target is long. Where the normal keeps turning, as on a deep natural network, a pull
# would undo more than a step can make up. So it is scaled by a power of the alignment.
_TRUST_POWER, _LEAST_TRUST = 1.5, 0.1
# On a noisy network every step can fall short. An image that has no example by this progress aims
# ever further beyond the boundary: by up to so many times what it is short of it and, as other
# classes can keep overtaking a target, by up to so many times the overshoot if it has one.
_LATE, _MOST_SHORTFALLS, _MOST_OVERSHOOTS = 0.6, 2, 50
# A long trajectory's last steps make up for what the bounds have clipped off the earlier ones.
NEWTON_STEPS, _EXACT_BELOW_PULL = 3, 0.08
_Classes = list[Tensor | None]


@dataclass(frozen=True)
class SmoothTrajectory:
    """Without `pulls` it is DeepFool. `checks` is for a budget that is large enough to judge
    roughness: its first step keeps to the nearest boundary's class, and its last ones finish."""

    search: Search
    schedule: Schedule
    pulls: bool
    checks: bool

    def run(self, boundaries: list[Boundary]) -> Trajectory:
        problem, first_class = self.search.problem, None
        if self.schedule.restarts:
            start = yield from self._best_restart(boundaries[: self.schedule.restarts])
        else:
            start = problem.clip(boundaries[0].step)
            first_class = boundaries[0].candidate if self.checks else None
        del boundaries  # Each holds a batch of steps.
        first_pull = _FIRST_TARGETED_PULL if problem.targeted else _FIRST_PULL
        steps = self.schedule.final_steps
        classes = [first_class, *[None] * steps][:steps]
        end, _ = yield from self._descend(start, classes, first_pull, _LAST_PULL)
        return end

    def _best_restart(self, restarts: list[Boundary]) -> Trajectory:
        """Follow each boundary a few steps: the one that looks nearest at first often is not."""
        steps, clip = self.schedule.steps_per_restart, self.search.problem.clip
        descents = (
            self._descend(clip(step), [candidate] * steps, _FIRST_PULL, _FIRST_PULL / steps)
            for _, candidate, step in restarts
        )
        best, least = yield from next(descents)
        for descent in descents:
            end, estimate = yield from descent
            best, least = choose_rows(estimate < least, end, best), estimate.fmin(least)
        return best

    def _descend(self, here: Tensor, classes: _Classes, first: float, last: float) -> Descent:
        """Take a step for each of `classes`, None being the leading one, as the pull weakens."""
        search, problem = self.search, self.search.problem
        if not classes:
            return here, search.best.distance
        for step, candidate in enumerate(classes, 1):
            pull = cosine_fall(first, last, step / len(classes))
            if problem.targeted and candidate is None:
                response = yield search.blended(_TARGETED_SOFTNESS * pull, here)
            else:
                response = yield against(candidate, here)
            if candidate is not None:
                margin = problem.margin_against(response.leads, candidate)
                response = response._replace(margin=margin)
            is_final = self.checks and candidate is None
            lateness = max(step / len(classes) - _LATE, 0) / (1 - _LATE) if is_final else 0.0
            here = self._step(here, response, pull, lateness)
        # A dead gradient puts the boundary infinitely far away.
        return here, response.length - response.margin / problem.norm.dual_length(response.normal)

    def _step(self, here: Tensor, response: Response, pull: float, lateness: float) -> Tensor:
        """It aims beyond the plane: by the overshoot, and once there is an example by less."""
        problem, depth, overshoot = self.search.problem, self.search.depth, self.search.overshoot
        _, margin, normal, length, lacks_example = response
        if not self.pulls:
            pulled = here
        elif problem.targeted:
            trust = problem.norm.alignment(here, normal).nan_to_num_(1.0).clamp_(_LEAST_TRUST, 1)
            pulled = problem.norm.limit(here, (1 - pull * trust**_TRUST_POWER) * length)
        else:
            pulled = problem.norm.shrink(here, 1 - pull, length)
        gain = (row_dot(normal, here - pulled) - margin).add_(depth, alpha=overshoot * pull)
        overshoots = _MOST_OVERSHOOTS**lateness if problem.targeted else 1
        gain.addcmul_(depth, lacks_example, value=overshoot * (overshoots - pull))
        if lateness:
            gain.addcmul_(margin, lacks_example, value=-_MOST_SHORTFALLS * lateness)
        newton_steps = 1 if self.checks and pull > _EXACT_BELOW_PULL else NEWTON_STEPS
        step = step_to_plane(problem, pulled, pulled, normal, gain, newton_steps)
        return problem.clip(step.add_(pulled))
