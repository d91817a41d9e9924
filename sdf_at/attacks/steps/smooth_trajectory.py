"""Budgeted SDF's trajectory where the linearised boundary can be trusted.

DeepFool's step and SDF's projection aim at the same plane, so one step does both: pull the point
towards the image, then project it onto that plane.
"""

from dataclasses import dataclass

from torch import Tensor

from sdf_at._core.norms import choose_rows, row_dot
from sdf_at.attacks.steps.boundary import Boundary, step_to_plane
from sdf_at.attacks.steps.plan import Schedule
from sdf_at.attacks.steps.trajectory import Descent, Response, SearchState, Trajectory, cosine_fall

# The fraction of its length that a pull takes off a perturbation. 1 is SDF's projection, and 0 is
# DeepFool's step. Tuned on training images.
_FIRST_PULL, _FIRST_TARGETED_PULL, _LAST_PULL = 0.8, 0.55, 0.04
# A targeted step mixes the classes that nearly lead, or it would zigzag between them.
_TARGETED_SOFTNESS = 0.2
# Other classes can keep overtaking a target. An image that has not reached it by this progress aims
# ever further beyond the boundary, up to so many times the overshoot.
_LATE, _MOST_OVERSHOOTS = 0.7, 50
NEWTON_STEPS = 3
_Classes = list[Tensor | None]


@dataclass(frozen=True)
class SmoothTrajectory:
    """Without `pulls` it is DeepFool. `checks` keeps the first step on the nearest boundary's
    class, so that its normal can be compared with the one at the image."""

    state: SearchState
    schedule: Schedule
    pulls: bool
    checks: bool

    def run(self, boundaries: list[Boundary]) -> Trajectory:
        problem, first_class = self.state.problem, None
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
        steps, clip = self.schedule.steps_per_restart, self.state.problem.clip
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
        state, estimate = self.state, self.state.best.distance
        for step, candidate in enumerate(classes, 1):
            pull = cosine_fall(first, last, step / len(classes))
            lateness = 0.0
            if state.problem.targeted and candidate is None:
                lateness = max(step / len(classes) - _LATE, 0) / (1 - _LATE) * self.checks
                query = state.blended(_TARGETED_SOFTNESS * pull, here)
            else:
                query = state.against(candidate, here)
            here, estimate = self._step(here, (yield query), candidate, pull, lateness)
        return here, estimate

    def _step(
        self,
        here: Tensor,
        response: Response,
        candidate: Tensor | None,
        pull: float,
        lateness: float,
    ) -> tuple[Tensor, Tensor]:
        problem, norm, (logits, normal) = self.state.problem, self.state.problem.norm, response
        margin = problem.margin_against(logits, candidate)
        length = norm.length(here)
        pulled = norm.limit(here, (1 - pull) * length) if self.pulls else here
        height = (
            row_dot(normal, here) - margin + self.state.beyond(pull, _MOST_OVERSHOOTS**lateness)
        )
        after = problem.clip(pulled + step_to_plane(problem, pulled, normal, height, NEWTON_STEPS))
        # A dead gradient puts the boundary infinitely far away.
        return after, length - margin / norm.dual_length(normal)
