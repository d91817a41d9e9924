"""The step that DeepFool, SDF and their budgeted forms all take: onto a linearised boundary."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import SparseNorm, choose_rows, ratio, row_dot, scale_rows
from sdf_at.attacks.steps.problem import Plane, Probe, Problem

MOST_DEEPFOOL_STEPS, DEEPFOOL_NEWTON_STEPS = 50, 5
# Features with bounds of their own can differ in scale by many powers of ten.
_NEWTON_STEPS_FOR_ANY_BOUNDS = 12
_ROUNDINGS = 8


def step_to_plane(
    problem: Problem, start: Tensor, normal: Tensor, height: Tensor, newton_steps: int = 3
) -> Tensor:
    """The step λd for which normal·clip(start + λd) = height, d being the steepest direction.

    The first Newton step on λ is DeepFool's |f| / ‖w‖; the others make up for what the bounds clip.
    In a sparse norm, the step takes the best values to their bounds, one after another.
    """
    room = problem.room
    if isinstance(problem.norm, SparseNorm):
        here = room.clip(start)
        gain = height - row_dot(normal, here)
        # The step is exact, so it crosses a flat boundary once it has outdone the rounding.
        rounding = torch.finfo(gain.dtype).eps * ((normal * room.point).abs().sum(1) + gain.abs())
        gain = gain + _ROUNDINGS * rounding
        return here - start + problem.norm.move_to_gain(normal, gain, room.after(start))
    newton_steps = newton_steps if problem.has_uniform_bounds else _NEWTON_STEPS_FOR_ANY_BOUNDS
    direction = problem.norm.steepest(normal)
    gains = direction * normal
    full_slope = gains.sum(1)
    point = problem.origin + start
    level = height + row_dot(normal, problem.origin)
    size = ratio(level - room.clamp(point).mul_(normal).sum(1), full_slope)
    for _ in range(newton_steps - 1):
        moved = torch.addcmul(point, size.unsqueeze(1), direction)
        clipped = room.clamp(moved)
        slope = moved.eq_(clipped).mul_(gains).sum(1)
        if problem.has_uniform_bounds:  # This keeps λ small where the plane lies outside them.
            slope = slope.maximum(1e-3 * full_slope)
        size += ratio(level - clipped.mul_(normal).sum(1), slope)
    return scale_rows(direction, size)


class Boundary(NamedTuple):
    """For each row: how far the boundary is, the class beyond it, and the step onto it."""

    reach: Tensor
    candidate: Tensor
    step: Tensor


def nearest_boundaries(
    problem: Problem, start: Tensor, candidates: int, newton_steps: int, count: int = 1
) -> tuple[Tensor, list[Boundary]]:
    """The logits at `start`, and the `count` nearest boundaries of the top `candidates` classes.

    The nearest is first, and its step is DeepFool's. A target's one candidate is the leading class.
    """
    candidates = 1 if problem.targeted else candidates
    size = problem.rows_to_compare if candidates > 1 else len(start)
    if size >= len(start):
        return _compare(problem, start, candidates, newton_steps, count)
    parts = [
        _compare(problem.subset(rows), start[rows], candidates, newton_steps, count)
        for rows in (slice(size), slice(size, None))
    ]
    logits, boundaries = zip(*parts, strict=True)
    return torch.cat(logits), [
        Boundary(*map(torch.cat, zip(*pair, strict=True))) for pair in zip(*boundaries, strict=True)
    ]


def _compare(
    problem: Problem, start: Tensor, candidates: int, newton_steps: int, count: int
) -> tuple[Tensor, list[Boundary]]:
    probe, kept = Probe(problem, start), list[Boundary]()
    classes = problem.rivals(probe.logits, candidates).unbind(1)
    for rank, candidate in enumerate(classes, 1):
        plane = probe.plane(candidate, keep=rank < len(classes))
        entry = boundary_at(problem, start, candidate, plane, newton_steps)
        for place, held in enumerate(kept):  # An insertion sort of each row, in bounded memory.
            nearer = entry.reach < held.reach
            kept[place] = _choose(nearer, entry, held)
            if place + 1 < count:
                entry = _choose(nearer, held, entry)
        kept = [*kept, entry][:count]
    return probe.logits, kept


def boundary_at(
    problem: Problem, start: Tensor, candidate: Tensor, plane: Plane, newton_steps: int
) -> Boundary:
    here = problem.clip(start)
    height = row_dot(plane.normal, here) - plane.margin
    step = step_to_plane(problem, start, plane.normal, height, newton_steps)
    return Boundary(_reach(problem, plane, problem.clip(start + step) - here), candidate, step)


def _choose(rows: Tensor, chosen: Boundary, other: Boundary) -> Boundary:
    return Boundary(*(choose_rows(rows, *pair) for pair in zip(chosen, other, strict=True)))


def _reach(problem: Problem, plane: Plane, move: Tensor) -> Tensor:
    """A move's length, stretched by what it falls short of the plane; infinite with no gain."""
    gain = row_dot(plane.normal, move)
    reach = problem.norm.length(move) * -plane.margin / gain
    return reach.where(gain > 0, torch.inf)
