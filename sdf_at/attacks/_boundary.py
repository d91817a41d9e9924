"""The step that DeepFool, SDF and their budgeted forms all take: onto a linearised boundary."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sdf_at.attacks._norms import choose_rows, ratio, row_dot, scale_rows
from sdf_at.attacks._problem import Plane, Probe, Problem


def step_to_plane(
    problem: Problem, start: Tensor, normal: Tensor, height: Tensor, newton_steps: int = 3
) -> Tensor:
    """The step λd for which normal·clip(start + λd) = height, d being the steepest direction.

    The first Newton step on λ is DeepFool's |f| / ‖w‖; the others make up for what the bounds clip.
    """
    direction = problem.norm.steepest(normal)
    gains = direction * normal
    full_slope = gains.sum(1)
    point = problem.origin + start
    level = height + row_dot(normal, problem.origin)
    size = ratio(level - row_dot(normal, point.clamp(*problem.bounds)), full_slope)
    for _ in range(newton_steps - 1):
        moved = torch.addcmul(point, size.unsqueeze(1), direction)
        clipped = moved.clamp(*problem.bounds)
        # The floor keeps λ finite where the plane lies outside the bounds.
        slope = (gains * (moved == clipped)).sum(1).maximum(1e-3 * full_slope)
        size += ratio(level - row_dot(normal, clipped), slope)
    return scale_rows(direction, size)


def rival_steps(
    problem: Problem, probe: Probe, start: Tensor, rivals: int, newton_steps: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each of the highest rivals: its class, the step to its boundary, and how far that is.

    `probe` was taken at `start`. A targeted attack has one rival, the class that leads.
    """
    classes = problem.rivals(probe.logits, 1 if problem.targeted else rivals).unbind(1)
    here = problem.clip(start)
    for rank, rival in enumerate(classes, 1):
        plane = probe.plane(rival, keep=rank < len(classes))
        height = row_dot(plane.normal, here) - plane.margin
        step = step_to_plane(problem, start, plane.normal, height, newton_steps)
        yield rival, step, _reach(problem, plane, problem.clip(start + step) - here)


def _reach(problem: Problem, plane: Plane, move: Tensor) -> Tensor:
    """A move's length, stretched by what it falls short of the plane; infinite with no gain."""
    gain = row_dot(plane.normal, move)
    reach = problem.norm.length(move) * -plane.margin / gain
    return reach.where(gain > 0, torch.inf)


def nearest_step(
    problem: Problem, probe: Probe, start: Tensor, rivals: int, newton_steps: int
) -> Tensor:
    """The DeepFool step: to the nearest of the highest rivals' boundaries."""
    steps = rival_steps(problem, probe, start, rivals, newton_steps)
    _, best, least = next(steps)
    for _, step, reach in steps:
        best, least = choose_rows(reach < least, step, best), reach.minimum(least)
    return best
