"""DeepFool and SDF(m, n) as published: each image is worked on until its label changes.

A round is up to m DeepFool steps and then n projections. Each image goes through its rounds at its
own pace, so one call of the model serves the steps of some images and the projections of others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import SparseNorm, choose_rows, project_onto_normal
from sdf_at.attacks.steps.boundary import boundary_at, nearest_boundaries, step_to_plane
from sdf_at.attacks.steps.line_search import TOLERANCE, BestExamples
from sdf_at.attacks.steps.problem import Probe, Problem, Solution
from sdf_at.attacks.steps.roughness import normal_holds

# The rest is for training alone. A step aims to gain at least this fraction of the clean margin, or
# the last few images would take many to cross. A line search ends within the same fraction.
_TOLERANCE, _MOST_TOLERANCE = 0.005, 0.5
# Classes are compared only while this fraction of the clean margin is left.
_FAR = 0.5
# Those from each of these ranks on are compared if the first of them has a margin of less than so
# many times that of the nearest boundary so far. Tuned on training images.
_DOUBT_AT_RANK = {1: 3.0, 3: 1.7}
# So few Newton steps will do, unless more than this fraction of the values lie on a bound.
_FEW_NEWTON_STEPS, _FEW_ON_BOUNDS = 2, 0.1


class _Progress(NamedTuple):
    """For each image that is still at work.

    Attributes:
        rows: Its place in the batch.
        here: Its perturbation r.
        round_start: What that was when its round began.
        phase: Below m a DeepFool step is next, and from m on a projection.
        rounds: How many it has ended.
        moves: False once it is stuck, as at a dead gradient or a NaN.
        aligned: Whether every projection found r orthogonal to the boundary, or nearly so.
    """

    rows: Tensor
    here: Tensor
    round_start: Tensor
    phase: Tensor
    rounds: Tensor
    moves: Tensor
    aligned: Tensor


@dataclass(frozen=True)
class Published:
    """SDF(m, n), for at most so many rounds. DeepFool is one round of SDF(m, 0)."""

    iterations: int
    m: int
    n: int
    overshoot: float
    rivals: int
    newton_steps: int = 5
    for_training: bool = False

    def solve(self, problem: Problem, clean_margin: Tensor | None = None) -> Solution:
        """Where an image was not fooled, its perturbation is the last point reached."""
        walk = self.walk(problem)
        at, logits = next(walk)
        clean_margin = problem.margin(logits)
        last, margin, aligned = at.here.clone(), clean_margin.clone(), at.aligned.clone()
        best = BestExamples.none_yet(problem, clean_margin)
        tolerance: Tensor | float = TOLERANCE
        if self.for_training:
            tolerance = (_noise(logits) / -clean_margin).clamp(_TOLERANCE, _MOST_TOLERANCE)
        for at, logits in walk:
            last[at.rows], aligned[at.rows] = at.here, at.aligned
            margin[at.rows] = problem.subset(at.rows).margin(logits)
            best.offer(last, margin, problem.distance(last))
        ray, found = best.finish(problem, clean_margin, last, margin, margin > 0, tolerance)
        return Solution(ray, found, aligned & (margin > 0))

    def estimate(self, problem: Problem, line_search: bool = False) -> Tensor:
        """For training: each image's last point, fooled or not, and zero for a misclassified image.

        That point lies at nearly twice the distance. `line_search` pulls it back onto the boundary.
        """
        problem = replace(problem, allows_for_rounding=False)
        quick, (low, high) = replace(self, for_training=True), problem.limits
        if high.minimum(-low).eq_(0).mean() < _FEW_ON_BOUNDS:
            quick = replace(quick, newton_steps=_FEW_NEWTON_STEPS)
        if line_search:
            return problem.clip(quick.solve(problem).perturbation)
        last = torch.zeros_like(problem.origin)
        for at, _ in quick.walk(problem):
            last[at.rows] = at.here
        return problem.clip(last)

    def walk(self, problem: Problem) -> Iterator[tuple[_Progress, Tensor]]:
        """Every point that the images pass, from the images themselves on, and its logits."""
        zero, none = torch.zeros_like(problem.origin), torch.zeros_like(problem.classes)
        probe, rows = Probe(problem, zero), torch.arange(len(zero), device=zero.device)
        moves = ~problem.at_goal(probe.logits)
        at = _Progress(rows, zero, zero, none, none, moves, torch.full_like(moves, self.n > 0))
        clean_margin = problem.margin(probe.logits)
        least_gain, noise = -_TOLERANCE * clean_margin, _noise(probe.logits)
        while True:
            yield at, probe.logits
            leads = problem.leads(probe.logits)
            lead, leading = leads.max(1)
            gain = -problem.signed(lead)  # What it takes to reach the boundary: |f|.
            at, kept = self._still_at_work(at, is_short=gain >= 0)
            if not len(kept):
                return
            problem, gain = problem.subset(kept), gain[kept]
            if 3 * len(kept) < len(leads):  # Two passes on a few cost less than one on all.
                del probe
                normal = Probe(problem, at.here).normal_to(leading[kept])
            else:
                normal = probe.normal_to(leading)[kept]
            compares = at.phase < self.m
            if self.for_training:
                compares &= gain > -_FAR * clean_margin[at.rows]
                gain = gain.maximum(least_gain[at.rows]) + noise[at.rows]
            step = self._deepfool_step(problem, at.here, leads[kept], gain, normal, compares)
            at = self._moved(problem, at, step, normal)
            del step, normal  # They would add to the pass's memory.
            probe = Probe(problem, at.here)

    def _still_at_work(self, at: _Progress, is_short: Tensor) -> tuple[_Progress, Tensor]:
        """Crossing ends a round's DeepFool steps. A round that ends across ends the work."""
        length = self.m + self.n
        phase = at.phase.where(is_short | (at.phase == 0), at.phase.clamp(min=self.m))
        at = at._replace(phase=phase % length, rounds=at.rounds + (phase == length))
        goes_on = (at.phase > 0) | (is_short & (at.rounds < self.iterations))
        kept = (goes_on & at.moves).nonzero().squeeze(1)
        return _Progress(*(part[kept] for part in at)), kept

    def _deepfool_step(
        self,
        problem: Problem,
        here: Tensor,
        leads: Tensor,
        gain: Tensor,
        normal: Tensor,
        compares: Tensor,
    ) -> Tensor:
        """|f| w / ‖w‖² for the leading class or, in a row that `compares`, for the nearest."""
        rivals = 1 if problem.targeted else min(self.rivals, leads.shape[1] - 1)
        if rivals == 1 or not compares.any():
            return step_to_plane(problem, here, problem.clip(here), normal, gain, self.newton_steps)
        nearest = boundary_at(problem, here, leads.argmax(1), gain, normal, self.newton_steps)
        ranked = leads.topk(rivals).values
        firsts = [rank for rank in _DOUBT_AT_RANK if rank < rivals] if self.for_training else [1]
        for first, stop in pairwise([*firsts, rivals]):
            if self.for_training:
                to_beat = _DOUBT_AT_RANK[first] * problem.margin_against(leads, nearest.candidate)
                compares &= ranked[:, first] > to_beat
            rows = compares.nonzero().squeeze(1)
            if not len(rows):
                break
            part, held = problem.subset(rows), nearest.subset(rows)
            _, [other] = nearest_boundaries(part, here[rows], range(first, stop), self.newton_steps)
            nearer = other.where(other.reach < held.reach, held)
            nearest.reach[rows], nearest.candidate[rows], nearest.step[rows] = nearer
        return nearest.step

    def _moved(self, problem: Problem, at: _Progress, step: Tensor, normal: Tensor) -> _Progress:
        """Each image takes its DeepFool step, or its projection (r·w / ‖w‖²) w."""
        is_step, start = at.phase < self.m, choose_rows(at.phase == 0, at.here, at.round_start)
        if isinstance(problem.norm, SparseNorm):
            # The step is exact, and what it overshot the line search could not take back.
            stepped = at.here.addcmul(step, 1 + self.overshoot * at.phase.unsqueeze(1))
        elif problem.targeted:
            # Between two classes that overtake a target in turn, a fixed overshoot never crosses.
            stepped = at.here.addcmul(step, 1 + self.overshoot * (1 + at.phase.unsqueeze(1)))
        else:
            stepped = at.here.add(step, alpha=1 + self.overshoot)
        # A projection lands just short of the boundary, so a loop of them would never end. So a
        # round's last is added to the round's start, and the line search takes back the excess.
        projected = project_onto_normal(problem.clip(at.here), normal, problem.norm, problem.room)
        projected.addcmul_(start, (at.phase == self.m + self.n - 1).unsqueeze(1))
        before = choose_rows(is_step, at.here, start)
        after = choose_rows(is_step, stepped, projected)
        has_moved = problem.point(after).sub_(problem.point(before)).abs_().amax(1) > 0
        if not self.for_training:
            holds = is_step | normal_holds(problem, at.here, normal)
            at = at._replace(aligned=at.aligned & holds)
        return at._replace(
            here=choose_rows(has_moved, after, at.here),
            round_start=start,
            phase=(at.phase + 1).where(has_moved, self.m),
            moves=is_step | has_moved,
        )


def _noise(logits: Tensor) -> Tensor:
    """In half precision, a margin below the logits' rounding is noise, which no step closes."""
    return torch.finfo(logits.dtype).eps * logits.float().abs().amax(1)
