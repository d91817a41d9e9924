"""Budgeted SDF: one forward and one backward pass a step, and, in training, no host sync.

Every image compares its candidate classes' linearised boundaries and steps onto the nearest. What
it finds there shows whether the network is smooth or rough, and so which trajectory it follows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at._core.norms import SparseNorm, choose_rows
from sdf_at.attacks.steps.boundary import Boundary, nearest_boundaries
from sdf_at.attacks.steps.plan import (
    Schedule,
    candidate_count,
    most_restarts,
    plan_budget,
    sparse_schedule,
)
from sdf_at.attacks.steps.problem import Problem, Solution
from sdf_at.attacks.steps.rough_trajectory import RoughTrajectory
from sdf_at.attacks.steps.roughness import is_rough
from sdf_at.attacks.steps.smooth_trajectory import NEWTON_STEPS, SmoothTrajectory
from sdf_at.attacks.steps.sparse_trajectory import SparseTrajectory
from sdf_at.attacks.steps.trajectory import Query, Response, SearchState, Trajectory, advance

# A smooth trajectory has converged if its last quarter changed the distance by less than this.
_LAST_QUARTER, _MOST_CHANGE_IF_SETTLED = 0.75, 0.02


@dataclass(frozen=True)
class Budgeted:
    """At most `budget` backward passes an image. Without `pulls` it is a budgeted DeepFool."""

    budget: int
    pulls: bool
    overshoot: float
    candidates: int | None

    def solve(self, problem: Problem, clean_margin: Tensor) -> Solution:
        """The perturbations after the line search."""
        state, last, forecast = self._search(problem, may_sync=True)
        best, margin = state.best, problem.margin_at(last)
        # Search the ray on which the secant from the image crosses first.
        crossing = problem.distance(last) * clean_margin / (clean_margin - margin)
        to_beat = best.distance * clean_margin / (clean_margin - best.margin)
        perturbation, found = best.finish(last, margin, (crossing > 0) & (crossing < to_beat))
        change = forecast / problem.distance(perturbation) - 1
        return Solution(perturbation, found, found & (change.abs() < _MOST_CHANGE_IF_SETTLED))

    def estimate(self, problem: Problem, line_search: bool = False) -> Tensor:
        """For training: the last point, or a nearer adversarial one.

        Only a `line_search` waits for the device.
        """
        if line_search:
            perturbation = torch.zeros_like(problem.origin)
            margin = problem.margin_at(perturbation)
            rows = (margin <= 0).nonzero().squeeze(1)
            if len(rows):
                perturbation[rows] = self.solve(problem.subset(rows), margin[rows]).perturbation
            return perturbation
        state, last, _ = self._search(problem, may_sync=False)
        best = state.best
        return choose_rows(best.distance <= problem.distance(last), best.perturbation, last)

    def _search(self, problem: Problem, may_sync: bool) -> tuple[SearchState, Tensor, Tensor]:
        """Returns the search's state, the last points, and a forecast of each distance.

        The forecast is made before a smooth trajectory's last quarter, and is NaN for any other.
        """
        count, restarts = candidate_count(self.budget, self.candidates), most_restarts(self.budget)
        logits, boundaries = nearest_boundaries(
            problem, torch.zeros_like(problem.origin), count, NEWTON_STEPS, restarts
        )
        plan = plan_budget(self.budget, logits.shape[1], problem.norm.name, problem.targeted, count)
        state = SearchState(problem, logits, self.overshoot)
        forecast = torch.full_like(state.depth, torch.nan)
        if self.pulls and isinstance(problem.norm, SparseNorm):
            schedule = sparse_schedule(plan, logits.shape[1], problem.norm.name, problem.targeted)
            sparse = SparseTrajectory(state, schedule).run(boundaries)
            return state, _follow(state, sparse, schedule.steps), forecast
        adapts = self.pulls and plan.rough is not None
        smooth = SmoothTrajectory(state, plan.smooth, self.pulls, checks=adapts).run(boundaries)
        if plan.rough is None or not adapts:
            return state, _follow(state, smooth, plan.smooth.steps), forecast

        query = advance(smooth, None)
        response, nearest = state.linearise(query), boundaries[0]
        margin_left = -problem.margin_against(response.logits, nearest.candidate) / state.depth
        rough_rows = is_rough(problem, nearest.step, response.normal, margin_left, self.budget)
        rough = _RoughRows(rough_rows, may_sync)
        query = rough.start(state, plan.rough, boundaries, advance(smooth, response))
        del boundaries, nearest, response  # Their batches of images would add to a pass's memory.
        for step in range(plan.rough.steps):
            response = state.linearise(query)
            if step == int(_LAST_QUARTER * plan.rough.steps):
                crossing = state.crossing(query.perturbation, problem.margin(response.logits))
                forecast = forecast.where(rough_rows, crossing)
            query = rough.advance(response, advance(smooth, response))
            del response
        return state, query.perturbation, forecast


class _RoughRows:
    """Puts the rough trajectory's queries in place of the smooth one's, in the rough rows.

    If the host may not learn which those are, that trajectory is worked out for all rows.
    """

    def __init__(self, is_rough: Tensor, may_sync: bool) -> None:
        self._is_rough = is_rough
        self._rows = is_rough.nonzero().squeeze(1) if may_sync else slice(None)
        self._trajectory: Trajectory | None = None

    def start(
        self, state: SearchState, schedule: Schedule, boundaries: list[Boundary], smooth: Query
    ) -> Query:
        if isinstance(self._rows, Tensor) and not len(self._rows):
            return smooth
        own = [Boundary(*(part[self._rows] for part in boundary)) for boundary in boundaries]
        self._trajectory = RoughTrajectory(state.subset(self._rows), schedule).run(own)
        return self._in_place_of(smooth, advance(self._trajectory, None))

    def advance(self, response: Response, smooth: Query) -> Query:
        if self._trajectory is None:
            return smooth
        own = Response(*(part[self._rows] for part in response))
        return self._in_place_of(smooth, advance(self._trajectory, own))

    def _in_place_of(self, smooth: Query, rough: Query) -> Query:
        weigh, weigh_rough = smooth.class_weights, rough.class_weights
        return Query(
            self._merged(smooth.perturbation, rough.perturbation),
            lambda logits: self._merged(weigh(logits), weigh_rough(logits[self._rows])),
        )

    def _merged(self, smooth: Tensor, rough: Tensor) -> Tensor:
        if isinstance(self._rows, Tensor):
            return smooth.index_put((self._rows,), rough)
        return choose_rows(self._is_rough, rough, smooth)


def _follow(state: SearchState, trajectory: Trajectory, steps: int) -> Tensor:
    query = advance(trajectory, None)
    for _ in range(steps):
        query = advance(trajectory, state.linearise(query))
    return query.perturbation
