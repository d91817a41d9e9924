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
from sdf_at.attacks.steps.trajectory import Follower, Group, Search, Split, against

# A smooth trajectory stops early once its point is so well aligned with the normal, and is within
# this fraction of the clean margin from the boundary.
_CONVERGED_ALIGNMENT, _CONVERGED_MARGIN = 0.99, 0.05
# Otherwise it has settled if its last quarter changed the distance by less than this.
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
        search, follower, schedule, steps = self._set_out(problem, may_sync=True)
        last, converged, forecast = _follow(search, follower, schedule, steps)
        problem, best, clean_margin = search.problem, search.best, clean_margin[search.rows]
        margin = problem.margin_at(last)
        # Search the ray on which the secant from the image crosses first.
        to_beat = search.crossing(best.distance, best.margin)
        promising = search.crossing(problem.norm.length(last), margin) < to_beat
        perturbation, found = best.finish(problem, clean_margin, last, margin, promising)
        change = (forecast / problem.distance(perturbation) - 1).abs()
        settled = found & search.is_smooth & (converged | (change < _MOST_CHANGE_IF_SETTLED))
        order = search.rows.argsort()
        return Solution(perturbation[order], found[order], settled[order])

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
        search, follower, _, steps = self._set_out(problem, may_sync=False)
        for _ in range(steps):
            follower.answer(search.linearise(follower.query))
        best, last = search.best, follower.query.perturbation
        return choose_rows(best.distance <= problem.distance(last), best.perturbation, last)

    def _set_out(self, problem: Problem, may_sync: bool) -> tuple[Search, Follower, Schedule, int]:
        """Compare the classes, and put each image on its trajectory.

        Also returns the smooth trajectory's schedule, and how many steps are left.
        """
        count = 1 if problem.targeted else candidate_count(self.budget, self.candidates)
        start, kept = torch.zeros_like(problem.origin), most_restarts(self.budget)
        logits, boundaries = nearest_boundaries(problem, start, range(count), NEWTON_STEPS, kept)
        search, classes = Search.of(problem, logits, self.overshoot), logits.shape[1]
        plan = plan_budget(self.budget, classes, problem.norm.name, problem.targeted, count)
        if self.pulls and isinstance(problem.norm, SparseNorm):
            schedule = sparse_schedule(plan, classes, problem.norm.name, problem.targeted)
            trajectory = SparseTrajectory(search, schedule, classes).run(boundaries)
        elif self.pulls and plan.rough is not None:
            search, follower = self._adapt(search, boundaries, plan.smooth, plan.rough, may_sync)
            return search, follower, plan.smooth, plan.rough.steps
        else:
            trajectory = SmoothTrajectory(search, plan.smooth, self.pulls, False).run(boundaries)
        return search, Group(trajectory), plan.smooth, plan.smooth.steps

    def _adapt(
        self,
        search: Search,
        boundaries: list[Boundary],
        smooth: Schedule,
        rough: Schedule,
        may_sync: bool,
    ) -> tuple[Search, Follower]:
        """Take the smooth trajectory's first step, and judge by it which images are rough."""
        problem, nearest = search.problem, boundaries[0]
        response = search.linearise(against(nearest.candidate, problem.clip(nearest.step)))
        margin_left = -problem.margin_against(response.leads, nearest.candidate) / search.depth
        rough_rows = is_rough(problem, nearest.step, response.normal, margin_left, self.budget)
        search = search._replace(is_smooth=~rough_rows)

        def smooth_group(rows: slice) -> Group:
            trajectory = SmoothTrajectory(search.subset(rows), smooth, pulls=True, checks=True)
            group = Group(trajectory.run([one.subset(rows) for one in boundaries]), rows)
            group.answer(response)
            return group

        def rough_group(rows: slice) -> Group:
            trajectory = RoughTrajectory(search.subset(rows), rough, response.leads.shape[1])
            return Group(trajectory.run([one.subset(rows) for one in boundaries]), rows)

        everyone = slice(None)
        if not may_sync:  # The host may not learn which rows are rough, so both are worked out.
            return search, Split(smooth_group(everyone), rough_group(everyone), rough_rows)
        rough_count = int(rough_rows.sum())
        if rough_count == 0:
            return search, smooth_group(everyone)
        if rough_count == len(rough_rows):
            return search, rough_group(everyone)
        order = rough_rows.argsort(stable=True)  # Each group's rows are then a view.
        search, response = search.subset(order), response.subset(order)
        boundaries = [boundary.subset(order) for boundary in boundaries]
        first, second = slice(-rough_count), slice(-rough_count, None)
        return search, Split(smooth_group(first), rough_group(second))


def _follow(
    search: Search, follower: Follower, smooth: Schedule, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The last points, which images converged, and the distances forecast before the last quarter.

    Twice in the final descent, the images that have converged leave the model's batch. A target may
    lie in a corner between classes, where alignment says little.
    """
    checks = (
        () if search.problem.targeted else (2 * smooth.final_steps // 3, smooth.final_steps // 3)
    )
    last, converged = search.best.perturbation, torch.zeros_like(search.is_smooth)
    forecast, rows = search.depth, None
    for step in range(steps):
        query = follower.query
        response = search.linearise(query, rows)
        follower.answer(response)
        if step == int(_LAST_QUARTER * steps):
            forecast = search.crossing(response.length, response.margin)
        if steps - step - 1 in checks:
            alignment = search.problem.norm.alignment(query.perturbation, response.normal)
            is_near = response.margin.abs() < _CONVERGED_MARGIN * search.depth
            stops = search.is_smooth & is_near & (alignment > _CONVERGED_ALIGNMENT)
            last, converged = (
                choose_rows(stops, follower.query.perturbation, last),
                converged | stops,
            )
            rows = (~converged).nonzero().squeeze(1)
            if not len(rows):
                break
            rows = rows if len(rows) < len(stops) else None
        del query, response  # Their batches of images would add to a pass's memory.
    return choose_rows(converged, last, follower.query.perturbation), converged, forecast
