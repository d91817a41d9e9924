"""Budgeted SDF's trajectory where the linearised boundary holds only nearby.

Networks that were trained against l-infinity attacks, or for certification, have first layers that
act as thresholds. A pixel's gradient is tiny until the pixel has moved a good way, so the plane at
one point says little about the next. A step still turns the perturbation towards the normal and
scales it onto the plane, but both moves are bounded, and the pixels that look weak are tried first.
"""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, ratio, row_dot, scale_rows
from sdf_at.attacks.steps.boundary import Boundary
from sdf_at.attacks.steps.plan import Schedule
from sdf_at.attacks.steps.trajectory import (
    Query,
    Response,
    Search,
    Trajectory,
    cosine_fall,
    without,
)

# All are fractions, so none depends on the scale of pixels or logits. Tuned on training images.
# A pair holds the value at the start of a trajectory and at its end.
_TURN = (1.5, 0.1)  # the step along the normal, over the perturbation's length
_FIRST_RESCALE = 0.3  # the most by which that length may change in a step
_SOFTNESS = (0.15, 0.0075)  # the temperature that mixes the classes, over the clean margin
# A short l2 trajectory has not done turning by its end. Its last turn is this over its steps.
_TURNS_LEFT, _MOST_LAST_TURN = 4.5, 0.4
_BETA_1, _BETA_2 = 0.25, 0.85
# A step is divided by each pixel's mean square to this power, which falls to 0 on the way. At 0.5
# all pixels would move alike; above it, those with the least gradient move most.
_PRECONDITIONING_POWER, _EXPLORING_ENDS_AT = 0.62, 0.55
_LEAST_SQUARE = 3e-10  # over a unit normal's mean square
# In l-infinity all pixels move alike anyway. Noise, over the mean gradient, makes the weak ones try
# both ways. It fades as that power does.
_DITHER = 1.5
# The start is beyond the linearised boundary, but within a fraction of the image's contrast.
START_OVER_REACH = 2.0
_RESTARTS_END_AT, _FINAL_STEPS_START_AT = 0.85, 0.5
_INSIDE = 0.8  # The radius of the restart that stays inside the best distance, over that distance.
_STEPS_BEFORE_LEAPING = 8
_FAR_OVER_WIDEST_START = 3  # An example this far away is hardly better than none.
_WELL_ON_THE_WAY = 0.5  # The most that is left of the clean margin then.
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
_HASH_FACTOR, _HASH_RANGE, _NOISES_AT_ONCE = 0x45D9F3B, 2**32, 10


class RoughTrajectory:
    """Like Adam, it keeps running means of the normals and of the unit normals' squares."""

    def __init__(self, search: Search, schedule: Schedule, classes: int) -> None:
        problem, norm = search.problem, search.problem.norm
        self._search, self._problem, self._schedule = search, problem, schedule
        self._classes = classes
        self._momentum = self._squares = search.depth.new_zeros(1, 1)
        per_pixel = norm.tuning.start_move * problem.contrast
        self._widest_start = per_pixel * norm.length(torch.ones_like(problem.origin[:1]))
        self._start_radius = self._widest_start
        short_turn = min(_TURNS_LEFT / max(schedule.steps, 1), _MOST_LAST_TURN)
        self._last_turn = _TURN[1] if norm.tuning.dithers else max(_TURN[1], short_turn)
        self._steps_taken, self._noises = 0, (-1, self._momentum)

    def run(self, boundaries: list[Boundary]) -> Trajectory:
        self._prepare(boundaries[0])
        # An image with no gradient at all never leaps: its failure is how masked gradients show.
        self._far = (_FAR_OVER_WIDEST_START * self._widest_start).where(
            self._start_radius > 0, torch.nan
        )
        if self._schedule.restarts:
            start, progress = (yield from self._best_restart(boundaries)), _FINAL_STEPS_START_AT
            self._forget()
        else:
            start, progress = self._set_out(boundaries[0]), 0.0
        del boundaries  # Each holds a batch of steps.
        end, _, _ = yield from self._descend(start, self._schedule.final_steps, progress, 1.0)
        return end

    def _prepare(self, nearest: Boundary) -> None:
        reach = self._problem.distance(nearest.step)
        self._start_radius = self._widest_start.minimum(START_OVER_REACH * reach)

    def _forget(self) -> None:
        self._momentum = self._momentum.new_zeros(1, 1)

    def _best_restart(self, boundaries: list[Boundary]) -> Trajectory:
        """The planes at the image do not show which class is nearest. So each restart is free to
        choose, among the classes that no earlier one has ended at.

        But those may all end at a cliff, beyond which any change fools the network, and which
        hides a nearer boundary. So one restart stays well inside the best distance, for any class.
        """
        excluded = self._far.new_zeros(len(self._far), self._classes, dtype=torch.bool)
        best, least = boundaries[0].step, torch.full_like(self._start_radius, torch.inf)
        inside = min(self._problem.norm.tuning.restarts_by_class, excluded.shape[1] - 1)
        usual_radius = self._start_radius
        for restart in range(self._schedule.restarts):
            distance = self._search.best.distance
            held = distance.isfinite() & (restart == inside)
            self._start_radius = (_INSIDE * distance).where(held, usual_radius)
            end, estimate, candidate = yield from self._descend(
                self._set_out(boundaries[restart % len(boundaries)]),
                self._schedule.steps_per_restart,
                0.0,
                _RESTARTS_END_AT,
                None if restart == inside else excluded,
                held if restart == inside else None,
            )
            if restart != inside:
                excluded = excluded.scatter(1, candidate.unsqueeze(1), True)
            better = (estimate < least) | least.isinf()
            best, least = choose_rows(better, end, best), estimate.fmin(least)
        self._start_radius = usual_radius
        return best

    def _descend(
        self,
        here: Tensor,
        steps: int,
        first: float,
        last: float,
        excluded: Tensor | None = None,
        held: Tensor | None = None,
    ) -> Generator[Query, Response, tuple[Tensor, Tensor, Tensor]]:
        """Step while the progress runs from `first` to `last`. Rows that are `held` go no
        further out than they began, until they cross.

        Returns the last point, an estimate of the distance to its boundary, and the class beyond.
        """
        search, problem = self._search, self._problem
        estimate, candidate = torch.full_like(search.depth, torch.inf), problem.classes
        # A trajectory from the image stays at its starting radius until it has crossed.
        least_radius = self._start_radius * (first == 0)
        for step in range(1, steps + 1):
            progress = first + (last - first) * step / steps
            response = yield search.blended(cosine_fall(*_SOFTNESS, progress), here, excluded)
            if last < 1:  # A restart, which is judged against the others.
                lead, candidate = without(excluded, response.leads).max(1)
                response = response._replace(margin=problem.signed(lead))
                if step > steps / 2:
                    estimate = estimate.fmin(search.crossing(response.length, response.margin))
            least_radius.masked_fill_(response.margin > 0, 0)
            here = self._step(here, response, progress, least_radius)
            if held is not None:
                limited = problem.norm.limit(here, least_radius)
                here = choose_rows(held & (least_radius > 0), limited, here)
            here = self._leap_if_stuck(here, response.margin, response.normal)
            del response
        return here, estimate, candidate

    def _set_out(self, boundary: Boundary) -> Tensor:
        """The first step from the image, which costs no pass: the normal there is known."""
        self._forget()
        step = boundary.step
        normal = scale_rows(step, ratio(self._search.depth, row_dot(step, step)))
        direction = self._direction(torch.zeros_like(step), normal, progress=0.0)
        turned = self._problem.clip(scale_rows(direction, _TURN[0] * self._start_radius))
        return self._problem.norm.limit(turned, self._start_radius)

    def _step(
        self, here: Tensor, response: Response, progress: float, least_radius: Tensor
    ) -> Tensor:
        """Turn the perturbation towards the normal, and cut it to the plane's distance."""
        norm, normal, length = self._problem.norm, response.normal, response.length
        size = length.maximum(least_radius).unsqueeze(1)
        direction = self._direction(here, normal, progress)
        turned = here.addcmul(
            direction, size, value=cosine_fall(_TURN[0], self._last_turn, progress)
        )
        radius = self._radius(response, length, length * norm.dual_length(normal), progress)
        return norm.limit(self._problem.clip(turned), radius.maximum(least_radius))

    def _radius(self, response: Response, length: Tensor, gain: Tensor, progress: float) -> Tensor:
        """Where the boundary is expected, if the margin rises by `gain` over that length."""
        search, last = self._search, self._problem.norm.tuning.last_rescale
        most = cosine_fall(_FIRST_RESCALE, last, progress)
        excess = response.margin.sub(search.depth, alpha=search.overshoot * most)
        cut = (excess / gain).nan_to_num_(0.0).clamp_(-most, most)
        cut.masked_fill_(response.lacks_example, -_FIRST_RESCALE)
        return length.addcmul(length, cut, value=-1)

    def _direction(self, here: Tensor, normal: Tensor, progress: float) -> Tensor:
        """Take in a normal, and return the direction of length 1 to turn in."""
        # Normals count by their length, so that one from a cliff outlasts those from a plateau.
        momentum = self._momentum = normal.lerp(self._momentum, _BETA_1)
        norm, exploring = self._problem.norm, 1 - progress / _EXPLORING_ENDS_AT
        if exploring > 0 and norm.tuning.dithers:
            size = momentum.abs().mean(1, keepdim=True)
            momentum = momentum.addcmul(size, self._noise(), value=_DITHER * exploring)
        elif exploring > 0:
            self._squares = norm.unit(normal).square_().lerp_(self._squares, _BETA_2)
            floor, power = _LEAST_SQUARE / normal.shape[1], _PRECONDITIONING_POWER * exploring
            momentum = (self._squares + floor).pow_(-power).mul_(momentum)
        if not norm.tuning.dithers:
            # A pixel on a bound cannot move outwards, so it takes no part of the step's length.
            momentum = self._problem.unblocked(here, momentum)
        return norm.steepest(momentum)

    def _leap_if_stuck(self, here: Tensor, margin: Tensor, normal: Tensor) -> Tensor:
        """On a plateau no normal leads to a boundary. So an image that has not crossed nearby
        leaps, every other step, to a blank or shifted copy of itself, to work back from there."""
        self._steps_taken += 1
        leap, rests = divmod(self._steps_taken - _STEPS_BEFORE_LEAPING, 2)
        if leap < 0 or rests:
            return here
        problem, origin = self._problem, self._problem.origin
        if leap == 0:
            copy = origin.amin(1, keepdim=True)
        else:  # Multiples of the golden section spread evenly, and never repeat.
            copy = origin.roll(round(leap * _GOLDEN_SECTION % 1 * origin.shape[1]), 1)
        stuck = (self._search.best.distance >= self._far) & ~(margin > 0)
        if (
            problem.targeted
        ):  # A copy is seldom of the target's class, so one well on its way stays.
            stuck &= margin < -_WELL_ON_THE_WAY * self._search.depth
        if not problem.has_uniform_bounds:
            # Through a mask, a copy is seldom adversarial. So an image goes on climbing
            # while its linearised boundary lies inside the bounds.
            most_gain = (normal * problem.room.after(here).towards(normal)).nansum(1)
            stuck &= ~(most_gain > -margin)
        return choose_rows(stuck, problem.room.clamp(copy) - origin, here)

    def _noise(self) -> Tensor:
        """This step's values in [−1, 1), from a hash, so that an image's result never varies."""
        origin, (block, row) = self._problem.origin, divmod(self._steps_taken, _NOISES_AT_ONCE)
        if block != self._noises[0]:
            size = _NOISES_AT_ONCE * origin.shape[1]
            mixed = torch.arange(block * size, (block + 1) * size, device=origin.device)
            for _ in range(2):
                mixed = (mixed ^ (mixed >> 16)) * _HASH_FACTOR % _HASH_RANGE
            self._noises = block, 2 * mixed.to(origin.dtype) / _HASH_RANGE - 1
        return self._noises[1].view(_NOISES_AT_ONCE, -1)[row]
