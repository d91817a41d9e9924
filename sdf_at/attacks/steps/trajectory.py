"""What budgeted SDF's trajectories have in common.

A trajectory is a generator: it yields a query point, and is sent what the model does there. It
never calls the model, so one pass can serve images that are on different trajectories.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows
from sdf_at.attacks.steps.line_search import BestExamples
from sdf_at.attacks.steps.problem import Probe, Problem, one_hot


class Query(NamedTuple):
    """A point to evaluate, and the weights (B, K) of the classes' normals, given their leads."""

    perturbation: Tensor
    class_weights: Callable[[Tensor], Tensor]


class Response(NamedTuple):
    """What was found at a query point.

    Attributes:
        leads: Of each class, as `Problem.leads` gives them.
        margin: Against the leading class.
        normal: The one that was asked for.
        length: The perturbation's.
        lacks_example: Whether no point so far has been adversarial.
    """

    leads: Tensor
    margin: Tensor
    normal: Tensor
    length: Tensor
    lacks_example: Tensor

    def subset(self, rows: Tensor | slice) -> "Response":
        return Response(*(part[rows] for part in self))


# Both return their last point. A descent adds its estimate of the distance to the boundary.
Trajectory = Generator[Query, Response, Tensor]
Descent = Generator[Query, Response, tuple[Tensor, Tensor]]


class Group:
    """The rows of a batch that follow one trajectory. Its end is given as a last query."""

    def __init__(self, trajectory: Trajectory, rows: slice = slice(None)) -> None:
        self._trajectory, self.rows = trajectory, rows
        self._advance(None)

    def answer(self, response: Response) -> None:
        self._advance(response.subset(self.rows))

    def _advance(self, response: Response | None) -> None:
        try:
            self.query = self._trajectory.send(response)  # type: ignore[arg-type]
        except StopIteration as ended:
            self.query = Query(ended.value, torch.zeros_like)


@dataclass(frozen=True)
class Split:
    """Two groups, one after the other. With `is_second`, both have all the rows, and it chooses."""

    first: Group
    second: Group
    is_second: Tensor | None = None

    @property
    def query(self) -> Query:
        groups = self.first, self.second
        return Query(
            self._join(*(group.query.perturbation for group in groups)),
            lambda leads: self._join(*(one.query.class_weights(leads[one.rows]) for one in groups)),
        )

    def answer(self, response: Response) -> None:
        self.first.answer(response)
        self.second.answer(response)

    def _join(self, first: Tensor, second: Tensor) -> Tensor:
        if self.is_second is None:
            return torch.cat([first, second])
        return choose_rows(self.is_second, second, first)


Follower = Group | Split


class Search(NamedTuple):
    """What every trajectory on a batch knows. A subset by a slice shares its tensors.

    Attributes:
        overshoot: How far beyond the boundary a step aims at most, as a fraction of the depth.
        best: The nearest adversarial points that any step has passed.
        rows: Where each image stood at first.
        depth: How far each image is from the boundary, in logits. Margins are scaled by it.
        is_smooth: Whether the network was judged to be smooth there.
    """

    problem: Problem
    overshoot: float
    best: BestExamples
    rows: Tensor
    depth: Tensor
    is_smooth: Tensor

    @classmethod
    def of(cls, problem: Problem, clean_logits: Tensor, overshoot: float) -> "Search":
        margin = problem.margin(clean_logits)
        best = BestExamples.none_yet(problem, margin)
        best.distance.masked_fill_(problem.at_goal(clean_logits), 0)
        rows = torch.arange(len(margin), device=margin.device)
        return cls(
            problem, overshoot, best, rows, margin.abs(), torch.zeros_like(rows, dtype=torch.bool)
        )

    def subset(self, rows: Tensor | slice) -> "Search":
        if isinstance(rows, slice) and rows == slice(None):
            return self  # A new problem would work out its limits again, and hold them.
        best = BestExamples(*(part[rows] for part in self.best))
        own = self.rows[rows], self.depth[rows], self.is_smooth[rows]
        return Search(self.problem.subset(rows), self.overshoot, best, *own)

    def linearise(self, query: Query, rows: Tensor | None = None) -> Response:
        """One forward and one backward pass. If it is on some `rows` alone, the others get NaN."""
        problem = self.problem
        if rows is None:
            probe = Probe(problem, query.perturbation)
            leads = problem.leads(probe.logits)
            normal = probe.normal(query.class_weights(leads))
        else:
            part = problem.subset(rows)
            probe = Probe(part, query.perturbation[rows])
            leads = _spread(part.leads(probe.logits), rows, len(self.depth))
            normal = _spread(probe.normal(query.class_weights(leads)[rows]), rows, len(self.depth))
        margin, length = problem.signed(leads.amax(1)), problem.norm.length(query.perturbation)
        self.best.offer(query.perturbation, margin, length)
        return Response(leads, margin, normal, length, self.best.distance.isinf())

    def crossing(self, length: Tensor, margin: Tensor) -> Tensor:
        """How far out the secant from the image to a point crosses; infinite if it never does."""
        return length * self.depth / (self.depth + margin).clamp(min=0)

    def blended(self, softness: float, here: Tensor, excluded: Tensor | None = None) -> Query:
        """Query the classes that nearly lead, by a softmax at a temperature of softness × depth."""
        temperature = (softness * self.depth).unsqueeze(1)
        return Query(here, lambda leads: (without(excluded, leads) / temperature).softmax(1))


def _spread(values: Tensor, rows: Tensor, count: int) -> Tensor:
    return values.new_full((count, values.shape[1]), torch.nan).index_copy_(0, rows, values)


def against(candidate: Tensor | None, here: Tensor) -> Query:
    """Query the boundary with one class, or else that with whichever class leads."""
    return Query(
        here, lambda leads: one_hot(leads.argmax(1) if candidate is None else candidate, leads)
    )


def without(excluded: Tensor | None, leads: Tensor) -> Tensor:
    return leads if excluded is None else leads.masked_fill(excluded, -torch.inf)


def cosine_fall(first: float, last: float, progress: float) -> float:
    """From `first` at a progress of 0 to `last` at 1, on half a cosine."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2
