"""The step that DeepFool, SDF and their budgeted forms all take: onto a linearised boundary."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import SparseNorm, choose_rows, ratio, row_dot, scale_rows
from sdf_at.attacks.steps.problem import Probe, Problem

# Features with bounds of their own can differ in scale by many powers of ten.
_NEWTON_STEPS_FOR_ANY_BOUNDS = 12
_LEAST_SLOPE = 1e-3  # Over that without bounds. It keeps λ small where the plane lies outside them.
# An exact step crosses a flat boundary only if it outdoes the rounding of the logits and values.
_HAIR, _ROUNDINGS = 1e-4, 8
_NORMALS_AT_ONCE, _FRACTION_FOR_COPIES = 10, 0.25


def step_to_plane(
    problem: Problem, start: Tensor, here: Tensor, normal: Tensor, gain: Tensor, newton_steps: int
) -> Tensor:
    """The step λd for which normal·(clip(start + λd) − here) = gain, where here = clip(start).

    d is the steepest direction. The first Newton step on λ is DeepFool's |f| / ‖w‖; the others make
    up for what the bounds clip. In a sparse norm, the best values go to their bounds in turn.
    """
    if isinstance(problem.norm, SparseNorm):
        rounding = torch.finfo(gain.dtype).eps * (normal * problem.origin).abs().sum(1)
        gain = gain + _HAIR * gain.abs() + _ROUNDINGS * rounding
        return here - start + problem.norm.move_to_gain(normal, gain, problem.room.after(start))
    direction = problem.norm.ascent(normal)
    gains = direction * normal
    full_slope = gains.sum(1)
    size = gain / full_slope
    is_uniform = problem.has_uniform_bounds
    for _ in range((newton_steps if is_uniform else _NEWTON_STEPS_FOR_ANY_BOUNDS) - 1):
        moved = torch.addcmul(start, size.unsqueeze(1), direction)
        clipped = problem.clip(moved)
        slope = moved.eq_(clipped).mul_(gains).sum(1)
        missing = gain - clipped.sub_(here).mul_(normal).sum(1)
        if is_uniform:
            size.addcdiv_(missing, slope.lerp_(full_slope, _LEAST_SLOPE))
        else:
            size += ratio(missing, slope)
    return scale_rows(direction, size.nan_to_num_(0.0, 0.0, 0.0))  # A dead gradient moves nothing.


class Boundary(NamedTuple):
    """For each row: how far the boundary is, the class beyond it, and the step onto it."""

    reach: Tensor
    candidate: Tensor
    step: Tensor

    def subset(self, rows: Tensor | slice) -> "Boundary":
        return Boundary(*(part[rows] for part in self))

    def where(self, chosen: Tensor, other: "Boundary") -> "Boundary":
        return Boundary(*(choose_rows(chosen, *pair) for pair in zip(self, other, strict=True)))


def boundary_at(
    problem: Problem,
    start: Tensor,
    candidate: Tensor,
    gain: Tensor,
    normal: Tensor,
    newton_steps: int,
) -> Boundary:
    """The plane normal·step = gain. If a step falls short of it, the reach is extrapolated."""
    here = problem.clip(start)
    step = step_to_plane(problem, start, here, normal, gain, newton_steps)
    move = problem.clip(start + step).sub_(here)
    share_closed = (row_dot(normal, move) / gain).clamp_(min=0)
    reach = (problem.norm.length(move) / share_closed).nan_to_num_(torch.inf, torch.inf, torch.inf)
    return Boundary(reach, candidate, step)


def nearest_boundaries(
    problem: Problem, start: Tensor, ranks: range, newton_steps: int, count: int = 1
) -> tuple[Tensor, list[Boundary]]:
    """The logits at `start`, and the `count` nearest boundaries, of which the first is DeepFool's.

    It compares the other classes whose logits have those `ranks`, 0 being the highest. Only
    a range from 0 may run past the last class.
    """
    kept = list[Boundary]()
    while ranks:
        logits, classes, *normals = _normals(problem, start, ranks[:_NORMALS_AT_ONCE])
        ranks = range(ranks.start + _NORMALS_AT_ONCE, min(ranks.stop, logits.shape[1] - 1))
        gains = -(1 + _HAIR) * problem.signed(problem.leads(logits).gather(1, classes))
        for plane in zip(classes.T, gains.T, normals, strict=True):
            entry = boundary_at(problem, start, *plane, newton_steps)
            for place, held in enumerate(kept):  # An insertion sort of each row.
                nearer = entry.reach < held.reach
                kept[place] = entry.where(nearer, held)
                if place + 1 < count:
                    entry = held.where(nearer, entry)
            kept = [*kept, entry][:count]
    return logits, kept


def _normals(problem: Problem, start: Tensor, ranks: range) -> list[Tensor]:
    """The logits, the classes of those ranks (B, R), and then a normal for each rank."""
    size = problem.rows_to_compare
    if len(ranks) > 1 and len(start) > size:
        halves = slice(size), slice(size, None)
        parts = [_normals(problem.subset(half), start[half], ranks) for half in halves]
        return [torch.cat(pair) for pair in zip(*parts, strict=True)]
    if ranks.start and len(ranks) * len(start) <= _FRACTION_FOR_COPIES * size:
        # A call costs more than a few rows do, so each row is repeated for each of its classes.
        copies = torch.arange(len(start), device=start.device).repeat(len(ranks))
        probe = Probe(problem.subset(copies), start[copies])
        logits = probe.logits[: len(start)]
        classes = problem.rivals(logits, ranks.stop)[:, ranks.start :]
        return [logits, classes, *probe.normal_to(classes.T.flatten()).split(len(start))]
    probe = Probe(problem, start)
    classes = problem.rivals(probe.logits, ranks.stop)[:, ranks.start :]
    *others, last = classes.T
    normals = [probe.normal_to(candidate, keep=True) for candidate in others]
    return [probe.logits, classes, *normals, probe.normal_to(last)]
