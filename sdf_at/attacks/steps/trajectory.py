"""What budgeted SDF's two trajectories have in common.

A trajectory is a generator: it yields a query point, and is sent the logits and gradient there. It
never calls the model, so one pass can serve images that are on different trajectories.
"""

import copy
import math
from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sdf_at.attacks.steps.line_search import BestExamples
from sdf_at.attacks.steps.problem import Probe, Problem


class Query(NamedTuple):
    """A point to evaluate, and the weights (B, K) of the classes' normals, given its logits."""

    perturbation: Tensor
    class_weights: Callable[[Tensor], Tensor]


class Response(NamedTuple):
    """The logits at a query point, and the normal that it asked for."""

    logits: Tensor
    normal: Tensor


# Both return their last point. A descent adds its estimate of the distance to the boundary.
Trajectory = Generator[Query, Response, Tensor]
Descent = Generator[Query, Response, tuple[Tensor, Tensor]]


def advance(trajectory: Trajectory, response: Response | None) -> Query:
    """Answer a trajectory's query, or start it with None. Its end is given as a last query."""
    try:
        return next(trajectory) if response is None else trajectory.send(response)
    except StopIteration as ended:
        return Query(ended.value, torch.zeros_like)


class SearchState:
    """What every trajectory on a batch knows.

    Attributes:
        depth: How far each image is from the boundary, in logits. Margins are scaled by it.
        best: The nearest adversarial points that any step has passed.
    """

    def __init__(self, problem: Problem, clean_logits: Tensor, overshoot: float) -> None:
        clean_margin = problem.margin(clean_logits)
        self.problem, self.clean_logits, self._overshoot = problem, clean_logits, overshoot
        self.depth, self.best = clean_margin.abs(), BestExamples(problem, clean_margin)
        self.best.distance.masked_fill_(problem.at_goal(clean_logits), 0)
        self._rows: Tensor | slice = slice(None)

    def subset(self, rows: Tensor | slice) -> Self:
        """For a trajectory that only some rows follow. It goes on seeing their best distances."""
        part = copy.copy(self)
        vars(part).update(problem=self.problem.subset(rows), _rows=rows)
        part.depth, part.clean_logits = self.depth[rows], self.clean_logits[rows]
        return part

    @property
    def least_distance(self) -> Tensor:
        return self.best.distance[self._rows]

    def linearise(self, query: Query) -> Response:
        """One forward and one backward pass."""
        problem, probe = self.problem, Probe(self.problem, query.perturbation)
        normal = probe.normal(query.class_weights(probe.logits))
        length = problem.norm.length(query.perturbation)
        self.best.offer(query.perturbation, length, problem.margin(probe.logits))
        return Response(probe.logits, normal)

    def beyond(self, once_across: float, until_then: float = 1.0) -> Tensor:
        """The margin to aim for, given as multiples of the overshoot."""
        multiple = torch.where(self.least_distance.isinf(), until_then, once_across)
        return self._overshoot * self.depth * multiple

    def crossing(self, perturbation: Tensor, margin: Tensor) -> Tensor:
        """How far out the secant from the image to a point crosses; infinite if it never does."""
        return (
            self.problem.norm.length(perturbation) * self.depth / (self.depth + margin).clamp(min=0)
        )

    def against(self, candidate: Tensor | None, perturbation: Tensor) -> Query:
        """Query the boundary with one class, or else that with whichever class leads."""
        return Query(perturbation, partial(self._one_class, candidate))

    def _one_class(self, candidate: Tensor | None, logits: Tensor) -> Tensor:
        chosen = self.problem.rivals(logits, 1) if candidate is None else candidate.unsqueeze(1)
        return self.depth.new_zeros(logits.shape).scatter_(1, chosen, 1.0)

    def blended(self, softness: float, here: Tensor, excluded: Tensor | None = None) -> Query:
        """Query the classes that nearly lead, by a softmax at a temperature of softness × depth."""
        temperature = (softness * self.depth).unsqueeze(1)
        return Query(here, lambda z: (self.other_logits(z, excluded) / temperature).softmax(1))

    def other_logits(self, logits: Tensor, excluded: Tensor | None = None) -> Tensor:
        """The logits, with −∞ for each row's own class and for those that are `excluded`."""
        others = logits.to(self.depth).scatter(1, self.problem.classes.unsqueeze(1), -torch.inf)
        return others if excluded is None else others.masked_fill(excluded, -torch.inf)


def cosine_fall(first: float, last: float, progress: float) -> float:
    """From `first` at a progress of 0 to `last` at 1, on half a cosine."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2
