"""What every attack works on: a batch of images, a goal and a counted model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sdf_at._core.domain import PIXELS, Bound, Domain
from sdf_at._core.model_access import Model, input_gradient, logits_of
from sdf_at._core.norms import NORMS, Norm, NormName
from sdf_at._core.room import Room
from sdf_at.attacks.steps.trail import Trail

# Logits differ by about 1e-6 of their size from one batch size to another.
_FLOAT32_SLACK = 3e-5
_TF32_SLACK = 1e-3
_LEAST_LOGIT_SIZE = 0.3
_FAR = 1e30


class Solution(NamedTuple):
    """A solver's perturbations, which are adversarial, and, if it can tell, which are settled."""

    perturbation: Tensor
    found: Tensor
    settled: Tensor | None = None


class PassCounter:
    """Notes the positions of each pass's images. Adding up waits until it is asked for."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.forwards, self.backwards = list[Tensor](), list[Tensor]()
        self._totals = torch.zeros(2, count, dtype=torch.long, device=device)

    def totals(self) -> Tensor:
        for total, noted in zip(self._totals, (self.forwards, self.backwards), strict=True):
            if noted:
                positions = torch.cat(noted)
                total.index_add_(0, positions, torch.ones_like(positions))
                noted.clear()
        return self._totals


@dataclass(frozen=True)
class Problem:
    """A batch to attack. Perturbations are flat (B, D) and are clipped to the bounds on use."""

    model: Model
    shape: torch.Size
    origin: Tensor
    classes: Tensor  # labels to leave, or targets to reach
    targeted: bool
    norm: Norm
    bounds: tuple[Bound, Bound]  # two numbers, or both (B, D); equal where a mask fixes a value
    counter: PassCounter  # shared with every subset
    positions: Tensor  # where these rows stand in the whole batch
    rows_to_compare: int  # most rows whose candidates are compared at once; at least half
    allows_for_rounding: bool = True  # or else float32's allowance holds in any precision
    trail: Trail | None = None  # where every pass is noted, if anywhere

    @classmethod
    def of(
        cls,
        model: Model,
        images: Tensor,
        classes: Tensor,
        norm: NormName,
        *,
        targeted: bool = False,
        domain: Domain = PIXELS,
        saves_memory: bool = False,
    ) -> Self:
        """A graph kept for several gradients takes half as much memory again as a plain pass.

        `saves_memory` keeps one for only half of the images at a time.
        """
        count, device, room = len(images), images.device, domain.room(images)
        return cls(
            model=model,
            shape=images.shape[1:],
            origin=room.point,
            classes=classes.long(),
            targeted=targeted,
            norm=NORMS[norm].for_shape(images.shape[1:]),
            bounds=(room.low, room.high),
            counter=PassCounter(count, device),
            positions=torch.arange(count, device=device),
            rows_to_compare=(count + 1) // 2 if saves_memory else count,
        )

    def subset(self, rows: Tensor | slice) -> Self:
        low, high = (end[rows] if isinstance(end, Tensor) else end for end in self.bounds)
        return replace(
            self,
            bounds=(low, high),
            origin=self.origin[rows],
            classes=self.classes[rows],
            positions=self.positions[rows],
        )

    @property
    def passes(self) -> Tensor:
        """The forward and the backward passes of each image of the whole batch, (2, B)."""
        return self.counter.totals()

    @property
    def room(self) -> Room:
        return Room(self.origin, *self.bounds)

    @property
    def has_uniform_bounds(self) -> bool:
        return not isinstance(self.bounds[0], Tensor)

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest perturbation of each value."""
        low, high = self.bounds
        return low - self.origin, high - self.origin

    def point(self, perturbation: Tensor) -> Tensor:
        return self.room.after(perturbation).point

    def clip(self, perturbation: Tensor) -> Tensor:
        """What is left of a perturbation inside the bounds."""
        return perturbation.clamp(*self.limits)

    def unblocked(self, perturbation: Tensor, direction: Tensor) -> Tensor:
        """The direction, with 0 where it leads out of a bound that the perturbation is on."""
        far = perturbation.add(direction, alpha=_FAR).clamp_(*self.limits)
        return far.ne_(perturbation).mul_(direction)  # A boolean mask is ten times as slow.

    def distance(self, perturbation: Tensor) -> Tensor:
        return self.norm.length(self.clip(perturbation))

    @cached_property
    def contrast(self) -> Tensor:
        """Each image's range of values, as a yardstick for moves. A blank one has the bounds'."""
        contrast = self.origin.amax(1) - self.origin.amin(1)
        width = self.bounds[1] - self.bounds[0]
        widest = width.amax(1) if isinstance(width, Tensor) else width
        return contrast.where(contrast > 0, widest).nan_to_num(posinf=1.0)

    def logits_at(self, point: Tensor) -> Tensor:
        """One forward pass."""
        self.counter.forwards.append(self.positions)
        logits = logits_of(self.model, point.view(-1, *self.shape))
        if self.trail is not None:
            length = self.norm.length(point.detach() - self.origin)
            self.trail.passes.append((self.positions, length, logits.detach()))
        return logits

    def margin_at(self, perturbation: Tensor) -> Tensor:
        return self.margin(self.logits_at(self.point(perturbation)))

    def margin(self, logits: Tensor) -> Tensor:
        """How far past the boundary each point is, in logits. Above 0 means adversarial."""
        return self.signed(self.leads(logits).amax(1))

    def leads(self, logits: Tensor) -> Tensor:
        """z_k − z_y for each class k, and −∞ for y itself. Rounding counts against the attack."""
        slack = max(_FLOAT32_SLACK, torch.finfo(logits.dtype).eps)
        convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
        if logits.is_cuda and convolutions.fp32_precision == "tf32":
            slack = max(slack, _TF32_SLACK)
        slack = slack if self.allows_for_rounding else _FLOAT32_SLACK
        logits, own = logits.detach().to(self.origin), self.classes.unsqueeze(1)
        level = logits.gather(1, own)
        level.add_(level.abs().add_(_LEAST_LOGIT_SIZE), alpha=-slack if self.targeted else slack)
        return (logits - level).scatter_(1, own, -torch.inf)

    def signed(self, lead: Tensor) -> Tensor:
        """Another class's lead as a margin: it is for the attack, or else against its target."""
        return -lead if self.targeted else lead

    def margin_against(self, leads: Tensor, candidate: Tensor) -> Tensor:
        return self.signed(leads.gather(1, candidate.unsqueeze(1)).squeeze(1))

    def at_goal(self, logits: Tensor) -> Tensor:
        """Whether each point is classified as the attack wants, by however little."""
        return (logits.argmax(1) == self.classes) == self.targeted

    def rivals(self, logits: Tensor, count: int) -> Tensor:
        """The candidate classes, highest logit first, without a row's own: (B, at most `count`)."""
        others = logits.detach().scatter(1, self.classes.unsqueeze(1), -torch.inf)
        return others.topk(min(count, logits.shape[1] - 1)).indices


class Probe:
    """One forward pass, from which boundaries can be linearised at a backward pass each."""

    def __init__(self, problem: Problem, perturbation: Tensor) -> None:
        self._problem = problem
        self._point = problem.point(perturbation).requires_grad_()
        with torch.enable_grad():
            self._logits = problem.logits_at(self._point)
        self.logits = self._logits.detach()

    def normal_to(self, candidate: Tensor, *, keep: bool = False) -> Tensor:
        """The normal of the boundary with that class. `keep` allows another call."""
        return self.normal(one_hot(candidate, self.logits), keep=keep)

    def normal(self, class_weights: Tensor, *, keep: bool = False) -> Tensor:
        """The other classes' normals, mixed by weights (B, K) that sum to 1 in each row."""
        weights = class_weights.scatter(1, self._problem.classes.unsqueeze(1), -1.0)
        return self.gradient(self._problem.signed(weights), keep=keep)

    def gradient(self, weights: Tensor, *, keep: bool = False) -> Tensor:
        """One backward pass, of weights·logits. It is 0 at values that cannot move."""
        if self._logits.requires_grad:
            self._problem.counter.backwards.append(self._problem.positions)
        gradient = input_gradient(self._logits, self._point, weights, keep=keep)
        low, high = self._problem.bounds
        return gradient if self._problem.has_uniform_bounds else gradient * (low < high)


def one_hot(classes: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).scatter_(1, classes.unsqueeze(1), 1.0)
