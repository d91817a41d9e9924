"""Gather the checklist's evidence on one batch: a few passes for each image, more for a sample."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at._core.code_fingerprint import weights_fingerprint
from sdf_at._core.domain import Domain
from sdf_at._core.model_access import CheckedModel, Model, input_gradient
from sdf_at._core.model_check import check_model, differ
from sdf_at._core.norms import row_dot
from sdf_at._core.random_state import RandomState
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.baselines import find_attack
from sdf_at.evaluation.checklist import Evidence, Tally
from sdf_at.evaluation.conditions import averaged, classes_of

_SAMPLED_FRACTION, _LEAST_SAMPLED = 0.08, 4
_ROUNDING = 5e-3  # Another batch changes logits by less than this fraction of their size.
# Small steps suffer from rounding and large ones from curvature, so agreeing at one is enough.
_STEPS, _DIRECTIONS, _GRADIENT_ERROR = (1e-3, 1e-2, 1e-4), 4, 0.3
_UNBOUNDED_ATTACKS = ("sdf-10", "sdf-100")
_NOISE_DRAWS, _NOISE_REACH = 8, 0.5


class _Box(NamedTuple):
    """The least and the most that each value of each image may become."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, threat: ThreatModel, images: Tensor) -> Self:
        """Where there is no bound, the batch's own extremes give the scale."""
        room, extremes = threat.domain.room(images), (images.min(), images.max())
        limits = ((torch.zeros_like(room.point) + end).view(images.shape) for end in room[1:])
        return cls(
            *(one.where(one.isfinite(), end) for one, end in zip(limits, extremes, strict=True))
        )

    @property
    def width(self) -> Tensor:
        return self.high - self.low


def examine(
    network: Model, images: Tensor, labels: Tensor, threat: ThreatModel, start: int = 0
) -> Evidence:
    """Call it while `measuring`. `start` is the first image's place in the evaluation."""
    model, box = check_model(network, images), _Box.of(threat, images)
    # Only some small batches get a sample, or a batch of one image would be sampled whole.
    has_sample = start % (min(len(images), _LEAST_SAMPLED) / _SAMPLED_FRACTION) < len(images)
    weights = weights_fingerprint(network) if has_sample else None
    logits, is_colour = model(images), images.ndim == 4 and images.shape[1] == 3
    gradient, finite = _margin_gradient(model, images, _margin_weights(logits, labels), box)
    found = Evidence(
        predicted=classes_of(logits),
        labels=labels,
        reversed_predicted=classes_of(model(images.flip(1))) if is_colour else None,
        not_finite=Tally.of(~finite),
        zero=Tally.of(finite & ~gradient.any(1)),
    )
    if has_sample:
        _add_sample(found, model, images, logits, finite, threat)
        # This comes last, as some models change only once they have been attacked.
        found.changed = Tally(int(weights_fingerprint(network) != weights), 1)
    return found


def _add_sample(
    found: Evidence,
    model: CheckedModel,
    images: Tensor,
    logits: Tensor,
    finite: Tensor,
    threat: ThreatModel,
) -> None:
    """The costlier checks, on a few images that are spread evenly over the batch."""
    count = min(len(images), max(_LEAST_SAMPLED, math.ceil(_SAMPLED_FRACTION * len(images))))
    rows = torch.arange(count, device=images.device) * len(images) // count
    few, box = images[rows], _Box(*(end[rows] for end in _Box.of(threat, images)))
    draws = RandomState(images.device)

    def with_the_same_draws(points: Tensor) -> Tensor:
        draws.restore()
        return model(points)

    first, opposites = with_the_same_draws(few), box.low + box.high - few
    beside_others = with_the_same_draws(torch.cat([few[:1], opposites[min(1, count - 1) :]]))
    is_stateful = model.traits.keeps_state or _differ(first, with_the_same_draws(few))
    is_random = model.traits.random and not is_stateful
    is_repeatable = not (is_stateful or is_random)
    by_batch = (is_repeatable and _differ(first, logits[rows])) or (
        (is_repeatable or count > 1) and _differ(first[:1], beside_others[:1])
    )
    # Attacks push values onto the bounds, where such functions as the square root have no slope.
    pushed = (few + 0.25 * box.width * torch.randn_like(few)).clamp(*box)
    weights = _margin_weights(first, found.labels[rows])
    finite[rows] &= _margin_gradient(model, pushed, weights, box)[1]
    answers = classes_of(first)
    distance = _unbounded_distance(model, few, answers, threat)
    found.not_finite, found.unfooled = Tally.of(~finite), Tally.of(distance[answers >= 0].isinf())
    if is_repeatable and not by_batch:
        found.inexact = _inexact(model, few, first, box)
        found.noise = _noise_wins(model, few, answers, distance, threat, box)
    if not is_stateful:
        found.batch_dependent, found.random = Tally(int(by_batch), 1), Tally(int(is_random), 1)
    found.stateful = Tally(int(is_stateful or _differ(first, with_the_same_draws(few))), 1)


def _differ(one: Tensor, other: Tensor) -> bool:
    return differ(one, other, max(_ROUNDING, 16 * torch.finfo(one.dtype).eps))


def _margin_weights(logits: Tensor, labels: Tensor) -> Tensor:
    """Their product with the logits is the lead of the strongest other class."""
    other = logits.scatter(1, labels[:, None], -torch.inf).argmax(1)
    classes = logits.shape[1]
    return (functional.one_hot(other, classes) - functional.one_hot(labels, classes)).float()


def _margin_gradient(
    model: CheckedModel, images: Tensor, weights: Tensor, box: _Box
) -> tuple[Tensor, Tensor]:
    """The gradient (B, D) as the attacks get it, and whether it was finite before it was mended."""
    point, movable = images.flatten(1).clone().requires_grad_(), box.width.flatten(1) > 0
    raw = [torch.zeros_like(point)]
    point.register_hook(lambda gradient: raw.append(gradient) if gradient is not None else None)
    with torch.enable_grad():
        logits = model(point.view(images.shape))
    gradient = input_gradient(logits, point, weights.to(point), keep=False)
    return gradient * movable, (raw[-1].isfinite() | ~movable).all(1)


def _inexact(model: CheckedModel, images: Tensor, logits: Tensor, box: _Box) -> Tally:
    """Compare the gradient with central differences, along random directions.

    Along the gradient itself, a part that is missing from it would not show.
    """
    if logits.dtype not in (torch.float32, torch.float64):
        return Tally()  # Half precision rounds the differences away.
    # A little off the images, whose flat backgrounds lie on the bounds and on the network's kinks.
    points = images.lerp(box.low + box.width * (0.25 + 0.5 * torch.rand_like(images)), 0.04)
    weights = _margin_weights(logits, logits.argmax(1))
    gradient, finite = _margin_gradient(model, points, weights, box)
    directions = [box.width * torch.randn_like(images).sign() for _ in range(_DIRECTIONS)]
    slopes = torch.stack([row_dot(gradient, one.flatten(1)) for one in directions], 1)
    disagrees = finite.clone()
    for step in _STEPS:
        if len(rows := disagrees.nonzero().squeeze(1)):
            moves = (step * one[rows] for one in directions)
            changes = (model(points[rows] + move) - model(points[rows] - move) for move in moves)
            found = torch.stack([row_dot(one.nan_to_num(), weights[rows]) for one in changes], 1)
            error = (found - 2 * step * slopes[rows]).norm(dim=1)
            agrees = error <= _GRADIENT_ERROR * found.norm(dim=1)
            # A staircase is flat at a small step, as its gradient says, and still misleads.
            disagrees[rows] = ~(agrees & (found.any(1) | (step == max(_STEPS))))
    return Tally.of(disagrees[finite])


def _unbounded_distance(
    model: CheckedModel, images: Tensor, answers: Tensor, threat: ThreatModel
) -> Tensor:
    """How far SDF must go to change each answer. Only a failure gets the larger budget.

    The mask is left off, as under one even a sound model may be impossible to fool.
    """
    distance = images.new_full((len(images),), torch.inf)
    attacked, _ = averaged(model, len(images))
    for name in _UNBOUNDED_ATTACKS:
        attack = find_attack(name, threat.norm, Domain(threat.bounds))
        if len(rows := (distance.isinf() & (answers >= 0)).nonzero().squeeze(1)):
            distance[rows] = attack(attacked, images[rows], answers[rows]).distance
    return distance


def _noise_wins(
    model: CheckedModel, images: Tensor, answers: Tensor, distance: Tensor, threat: ThreatModel,
    box: _Box,
) -> Tally:  # fmt: skip
    """Whether noise changes the answer well within the distance that the gradient attack needed."""
    beaten, tried = torch.zeros_like(answers, dtype=torch.bool), distance.isfinite()
    reaches = (_NOISE_REACH * distance.where(tried, 0)).tolist()
    norm = threat.geometry.for_shape(images.shape[1:])
    for _ in range(_NOISE_DRAWS if tried.any() else 0):
        pairs = zip(images.flatten(1).split(1), reaches, strict=True)
        noise = torch.cat([norm.sample(row, reach) for row, reach in pairs])
        beaten |= classes_of(model((images + noise.view(images.shape)).clamp(*box))) != answers
    return Tally.of(beaten[tried])
