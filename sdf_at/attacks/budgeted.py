"""Budgeted SDF: one forward and one backward pass a step, fixed shapes, and no host sync.

DeepFool's step and SDF's projection aim at the same linearised boundary, so one step does both:
pull the point towards the image, then project it onto that boundary.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, row_dot
from sdf_at.attacks.steps.boundary import Boundary, nearest_boundaries, step_to_plane
from sdf_at.attacks.steps.line_search import Nearest
from sdf_at.attacks.steps.problem import Probe, Problem

# Tuned on training images. A share of 1 is SDF's projection, and 0 is DeepFool's step.
_FIRST_SHARE, _FIRST_TARGETED_SHARE, _LAST_SHARE = 0.8, 0.55, 0.04
# A targeted step's softmax temperature, as a share of the clean margin.
_BLEND = 0.2
_LEAST_BUDGET_TO_RACE = 15
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Budgeted:
    """At most `budget` backward passes an image. Without `pulls` it is a budgeted DeepFool."""

    budget: int
    pulls: bool
    overshoot: float
    rivals: int | None

    def solve(self, problem: Problem, clean_margin: Tensor) -> tuple[Tensor, Tensor]:
        """The perturbations after the line search, and which are adversarial."""
        nearest, last = self._walk(problem)
        margin = problem.margin_at(last)
        # Search the ray on which the secant from the image crosses first.
        crossing = problem.distance(last) * clean_margin / (clean_margin - margin)
        to_beat = nearest.least * clean_margin / (clean_margin - nearest.margin)
        return nearest.finish(last, margin, (crossing > 0) & (crossing < to_beat))

    def estimate(self, problem: Problem) -> Tensor:
        """For training: the last point, or a nearer adversarial one. There is no line search."""
        nearest, last = self._walk(problem)
        return choose_rows(nearest.least <= problem.distance(last), nearest.perturbation, last)

    def _walk(self, problem: Problem) -> tuple[Nearest, Tensor]:
        # About a third of a small budget goes on comparing rivals, and a tenth of a large one.
        wanted = self.rivals or max(min(self.budget // 3, 3), min(self.budget // 10, 9), 1)
        rivals = 1 if problem.targeted else min(wanted, self.budget)
        places = 1 if self.budget < _LEAST_BUDGET_TO_RACE else 3 if self.budget < 60 else 4
        logits, boundaries = nearest_boundaries(
            problem, torch.zeros_like(problem.origin), rivals, _NEWTON_STEPS, places
        )
        walk = _Walk(self, problem, logits)
        steps = self.budget - min(rivals, logits.shape[1] - 1)
        heat = self.budget // 10 + (self.budget < 20)
        racers = min(len(boundaries), steps // 2 // heat)
        if racers < 2:
            start = problem.clip(boundaries[0].step)
        else:
            start = walk.race(boundaries[:racers], heat)
            steps -= racers * heat
        del boundaries  # Each holds a batch of steps.
        first = _FIRST_TARGETED_SHARE if problem.targeted else _FIRST_SHARE
        return walk.nearest, walk.descend(start, steps, first, _LAST_SHARE)[0]


class _Walk:
    """Takes the steps, and keeps the nearest adversarial points that they pass."""

    def __init__(self, options: Budgeted, problem: Problem, clean_logits: Tensor) -> None:
        self._options, self._problem = options, problem
        clean_margin = problem.margin(clean_logits)
        self._depth, self.nearest = clean_margin.abs(), Nearest(problem, clean_margin)
        self.nearest.least.masked_fill_(problem.at_goal(clean_logits), 0)

    def race(self, racers: list[Boundary], heat: int) -> Tensor:
        """Follow each boundary a few steps: the one that looks nearest at first often is not."""
        ends = (
            self.descend(self._problem.clip(step), heat, _FIRST_SHARE, _FIRST_SHARE / heat, rival)
            for _, rival, step in racers
        )
        winner, least = next(ends)
        for end, estimate in ends:
            winner, least = choose_rows(estimate < least, end, winner), estimate.fmin(least)
        return winner

    def descend(
        self, start: Tensor, steps: int, first: float, last: float, rival: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Step with a share that falls on a cosine, after `rival` or else the leading class.

        Returns the last point, and an estimate of the distance to the boundary that it followed.
        """
        perturbation, estimate = start, self.nearest.least
        for step in range(1, steps + 1):
            share = last + (first - last) * (1 + math.cos(math.pi * step / steps)) / 2
            perturbation, estimate = self._step(perturbation, share, rival)
        return perturbation, estimate

    def _step(self, here: Tensor, share: float, rival: Tensor | None) -> tuple[Tensor, Tensor]:
        problem, norm = self._problem, self._problem.norm
        probe = Probe(problem, here)
        leader = problem.rivals(probe.logits, 1)[:, 0]
        if problem.targeted:  # Against the leader alone it would zigzag between close classes.
            margin, normal = probe.blended_plane(_BLEND * share * self._depth)
        else:
            margin, normal = probe.plane(leader if rival is None else rival)
        length = norm.length(here)
        self.nearest.offer(here, length, problem.margin_against(probe.logits, leader))
        pulled = norm.limit(here, (1 - share) * length) if self._options.pulls else here
        # Overshoot matters less and less once an image has been across.
        beyond = (
            self._options.overshoot
            * self._depth
            * torch.where(self.nearest.least.isinf(), 1, share)
        )
        height = row_dot(normal, here) - margin + beyond
        after = problem.clip(pulled + step_to_plane(problem, pulled, normal, height, _NEWTON_STEPS))
        # A dead gradient puts the boundary infinitely far away.
        return after, length - margin / norm.dual_length(normal)
