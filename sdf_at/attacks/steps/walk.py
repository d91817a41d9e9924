"""What the budgeted attack's two walks share.

A walk is a generator: it yields where it wants to look, and is sent what was seen there. It never
calls the model, so one pass can serve images that are on different walks.
"""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows
from sdf_at.attacks.steps.line_search import Nearest
from sdf_at.attacks.steps.problem import Probe, Problem


class Aim(NamedTuple):
    """Where to look, and how to weigh the rivals' normals given the logits there: (B, K)."""

    perturbation: Tensor
    rival_weights: Callable[[Tensor], Tensor]

    @classmethod
    def either(cls, rows: Tensor, chosen: "Aim", other: "Aim") -> "Aim":
        """`chosen` in the given rows, and `other` in the rest."""
        weigh, weigh_other = chosen.rival_weights, other.rival_weights
        return cls(
            choose_rows(rows, chosen.perturbation, other.perturbation),
            lambda logits: choose_rows(rows, weigh(logits), weigh_other(logits)),
        )


class Sight(NamedTuple):
    """The logits at an aim, and the normal that it asked for."""

    logits: Tensor
    normal: Tensor


# Both return the point that they end at. A leg adds its estimate of the distance to the boundary.
Walk = Generator[Aim, Sight, Tensor]
Leg = Generator[Aim, Sight, tuple[Tensor, Tensor]]


def advance(walk: Walk, sight: Sight | None) -> Aim:
    """Send a walk what it asked for, or None to start it. Its end is given as a last aim."""
    try:
        return next(walk) if sight is None else walk.send(sight)
    except StopIteration as ended:
        return Aim(ended.value, torch.zeros_like)


class Ground:
    """What every walk on a batch knows.

    Attributes:
        depth: How far each image is from the boundary, in logits. Margins are scaled by it.
        nearest: The nearest adversarial points that any step has passed.
    """

    def __init__(self, problem: Problem, clean_logits: Tensor, overshoot: float) -> None:
        clean_margin = problem.margin(clean_logits)
        self.problem, self.clean_logits, self._overshoot = problem, clean_logits, overshoot
        self.depth, self.nearest = clean_margin.abs(), Nearest(problem, clean_margin)
        self.nearest.least.masked_fill_(problem.at_goal(clean_logits), 0)

    def look(self, aim: Aim) -> Sight:
        """One forward and one backward pass."""
        problem, probe = self.problem, Probe(self.problem, aim.perturbation)
        normal = probe.normal(aim.rival_weights(probe.logits))
        length = problem.norm.length(aim.perturbation)
        self.nearest.offer(aim.perturbation, length, problem.margin(probe.logits))
        return Sight(probe.logits, normal)

    def beyond(self, share: float) -> Tensor:
        """The margin to aim for. Once an image has been across, it keeps only a share of it."""
        return self._overshoot * self.depth * torch.where(self.nearest.least.isinf(), 1, share)

    def crossing(self, length: Tensor, margin: Tensor) -> Tensor:
        """How far out the secant from the image to a point crosses; infinite if it never does."""
        return length * self.depth / (self.depth + margin).clamp(min=0)

    def against(self, rival: Tensor | None, perturbation: Tensor) -> Aim:
        """Aim at one rival's boundary, or else at that of whichever class leads."""
        return Aim(perturbation, partial(self._one_rival, rival))

    def _one_rival(self, rival: Tensor | None, logits: Tensor) -> Tensor:
        chosen = self.problem.rivals(logits, 1) if rival is None else rival.unsqueeze(1)
        return self.depth.new_zeros(logits.shape).scatter_(1, chosen, 1.0)

    def blended(self, softness: float, perturbation: Tensor, barred: Tensor | None = None) -> Aim:
        """Aim at the rivals that nearly lead, by a softmax at a temperature of softness × depth."""
        temperature = (softness * self.depth).unsqueeze(1)
        return Aim(perturbation, lambda z: (self.rival_logits(z, barred) / temperature).softmax(1))

    def rival_logits(self, logits: Tensor, barred: Tensor | None = None) -> Tensor:
        """The logits, with −∞ for each row's own class and for those that are `barred`."""
        others = logits.to(self.depth).scatter(1, self.problem.classes.unsqueeze(1), -torch.inf)
        return others if barred is None else others.masked_fill(barred, -torch.inf)


def cosine_fall(first: float, last: float, progress: float) -> float:
    """From `first` at a progress of 0 to `last` at 1, on half a cosine."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2
