"""Budgeted SDF: one forward and one backward pass a step, fixed shapes, and no host sync.

Every image compares its rivals' linearised boundaries and steps onto the nearest. What it finds
there shows whether the network is smooth or rough around it, and so which walk it follows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows
from sdf_at.attacks.steps.boundary import nearest_boundaries
from sdf_at.attacks.steps.plan import most_racers, plan_budget, rivals_to_compare
from sdf_at.attacks.steps.problem import Problem, Solution
from sdf_at.attacks.steps.rough_walk import RoughWalk
from sdf_at.attacks.steps.roughness import is_rough
from sdf_at.attacks.steps.smooth_walk import NEWTON_STEPS, SmoothWalk
from sdf_at.attacks.steps.walk import Aim, Ground, advance

# A smooth walk has settled if its last quarter changed the distance by less than this share.
_LAST_QUARTER, _MOST_CHANGE_IF_SETTLED = 0.75, 0.02


@dataclass(frozen=True)
class Budgeted:
    """At most `budget` backward passes an image. Without `pulls` it is a budgeted DeepFool."""

    budget: int
    pulls: bool
    overshoot: float
    rivals: int | None

    def solve(self, problem: Problem, clean_margin: Tensor) -> Solution:
        """The perturbations after the line search."""
        ground, last, forecast = self._walk(problem)
        nearest, margin = ground.nearest, problem.margin_at(last)
        # Search the ray on which the secant from the image crosses first.
        crossing = problem.distance(last) * clean_margin / (clean_margin - margin)
        to_beat = nearest.least * clean_margin / (clean_margin - nearest.margin)
        perturbation, found = nearest.finish(last, margin, (crossing > 0) & (crossing < to_beat))
        change = forecast / problem.distance(perturbation) - 1
        return Solution(perturbation, found, found & (change.abs() < _MOST_CHANGE_IF_SETTLED))

    def estimate(self, problem: Problem) -> Tensor:
        """For training: the last point, or a nearer adversarial one. There is no line search."""
        ground, last, _ = self._walk(problem)
        nearest = ground.nearest
        return choose_rows(nearest.least <= problem.distance(last), nearest.perturbation, last)

    def _walk(self, problem: Problem) -> tuple[Ground, Tensor, Tensor]:
        """Returns what was learnt, the last points, and a forecast of each distance.

        The forecast is made before the last quarter of a smooth walk, and is NaN for any other.
        """
        rivals, racers = rivals_to_compare(self.budget, self.rivals), most_racers(self.budget)
        logits, boundaries = nearest_boundaries(
            problem, torch.zeros_like(problem.origin), rivals, NEWTON_STEPS, racers
        )
        plan = plan_budget(
            self.budget,
            logits.shape[1],
            norm=problem.norm.name,
            targeted=problem.targeted,
            rivals=rivals,
        )
        ground = Ground(problem, logits, self.overshoot)
        forecast = torch.full_like(ground.depth, torch.nan)
        adapts = self.pulls and plan.rough is not None
        smooth_walk = SmoothWalk(ground, plan.smooth, self.pulls, checks=adapts).walk(boundaries)
        aim = advance(smooth_walk, None)
        if plan.rough is None or not adapts:
            for _ in range(plan.smooth.steps):
                aim = advance(smooth_walk, ground.look(aim))
            return ground, aim.perturbation, forecast

        sight = ground.look(aim)
        margin_left = -problem.margin_against(sight.logits, boundaries[0].rival) / ground.depth
        rough = is_rough(problem, boundaries[0].step, sight.normal, margin_left, self.budget)
        rough_walk = RoughWalk(ground, plan.rough).walk(boundaries)
        aim = Aim.either(rough, advance(rough_walk, None), advance(smooth_walk, sight))
        del boundaries, sight  # These hold batches of images, which would add to a pass's memory.
        for step in range(plan.rough.steps):
            sight = ground.look(aim)
            if step == int(_LAST_QUARTER * plan.rough.steps):
                length, margin = problem.norm.length(aim.perturbation), problem.margin(sight.logits)
                forecast = forecast.where(rough, ground.crossing(length, margin))
            # Both walks go on for all images, so that shapes are fixed. Each image heeds one.
            aim = Aim.either(rough, advance(rough_walk, sight), advance(smooth_walk, sight))
            del sight
        return ground, aim.perturbation, forecast
