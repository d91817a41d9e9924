"""Norms, on batches of flat rows (B, D). All that differs between norms lives here.

Only tensors' own methods are used, so that a command can list the norms without loading torch.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from sdf_at._core.errors import InputError
from sdf_at._core.room import Room
from sdf_at._core.sparse import are_largest, greedy_shares, soft_threshold

if TYPE_CHECKING:
    from torch import Tensor

NormName = str  # A key of `NORMS`.

LARGEST_SIZE = 1e18  # Its square is still a float32.


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    """Not `vecdot` or a matrix product, which autocast would run in half precision."""
    return (left * right).sum(-1)


def scale_rows(rows: Tensor, factors: Tensor) -> Tensor:
    return rows * factors.unsqueeze(1)


def choose_rows(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` with one condition a row, for tensors of any rank."""
    return chosen.where(condition.view(-1, *[1] * (chosen.ndim - 1)), otherwise)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where there is none, so that a dead gradient moves nothing."""
    return (numerator / denominator).nan_to_num_(0.0, 0.0, 0.0)


def _for_each_row(value: Tensor | float, rows: Tensor) -> Tensor:
    return rows.new_full((len(rows),), value) if isinstance(value, int | float) else value


class SearchTuning(NamedTuple):
    """Budgeted SDF's settings in one norm, tuned on training images.

    Attributes:
        long_move: A step is long if it moves a value by this fraction of the image's contrast.
        long_move_on_small_budget: Likewise, where there are few steps to gain from exploring.
        start_move: The most that a restart on a rough network moves each value, likewise.
        steps_per_restart: The least steps after which such a restart can be judged.
        dithers: Whether weak gradients are explored by added noise, or else by amplifying them.
        restarts_by_class: How many restarts seek a new class, before one that stays inside the
            best distance so far.
        last_rescale: The most by which the last step on a rough network changes the length.
    """

    long_move: float = 0.45
    long_move_on_small_budget: float = 0.9
    start_move: float = 0.1
    steps_per_restart: int = 24
    dithers: bool = False
    restarts_by_class: int = 3
    last_rescale: float = 0.02


class Norm(ABC):
    """A new norm is a subclass, and an entry in `NORMS`.

    Attributes:
        usual_radius: The field's radius on CIFAR-10, for where no threat model is given.
        paper_radii: Those of the paper's tables.
        library_names: What other libraries call it. One that is not listed lacks this norm.
        trains_on_sdf: Whether SDF trains as robust a model in it as an attack at a fixed radius.
        is_count: Whether a length counts changes, however small they are.
        apgd_lead: By what fraction APGD may beat SDF's distance even on a sound network.
    """

    name: ClassVar[NormName]
    usual_radius: ClassVar[float]
    paper_radii: ClassVar[tuple[float, ...]] = ()
    library_names: ClassVar[Mapping[str, str]] = {}
    tuning: ClassVar[SearchTuning] = SearchTuning()
    trains_on_sdf: ClassVar[bool] = True
    is_count: ClassVar[bool] = False
    apgd_lead: ClassVar[float] = 0.0

    def for_shape(self, shape: Sequence[int]) -> Self:
        """The norm for rows that are inputs of this shape, flattened. Few norms depend on it."""
        return self

    @abstractmethod
    def length(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def dual_length(self, normal: Tensor) -> Tensor:
        """The most that a move of length 1 can gain along the normal."""

    @abstractmethod
    def steepest(self, normal: Tensor) -> Tensor:
        """The direction of length 1 that gains most along the normal."""

    def alignment(self, rows: Tensor, normal: Tensor) -> Tensor:
        """What moves gain along the normal, over the most that they could: in l2, their cosine."""
        return row_dot(rows, normal) / (self.length(rows) * self.dual_length(normal))

    def ascent(self, normal: Tensor) -> Tensor:
        """The steepest direction, at whatever length costs least."""
        return self.steepest(normal)

    def shrink(self, rows: Tensor, fraction: float, length: Tensor) -> Tensor:
        """Project rows of that length onto the ball whose radius is a fraction of it."""
        return self.limit(rows, fraction * length)

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        """Project onto the ball of that radius. Scaling does that for any norm, but in l2 alone
        does it give the nearest point."""
        return scale_rows(rows, (radius / self.length(rows)).nan_to_num(1.0).clamp(max=1))

    def project(self, rows: Tensor, radius: Tensor | float, room: Room) -> Tensor:
        """Bring moves inside both the ball and the room."""
        return room.clip(self.limit(rows, radius))

    def steepest_move(self, normal: Tensor, size: Tensor | float, room: Room) -> Tensor:
        """The move of that length that gains most along the normal. Only a sparse norm heeds the
        room, as its move would otherwise be spent on one value."""
        return scale_rows(self.steepest(normal), _for_each_row(size, normal))

    def move_to_gain(self, normal: Tensor, gain: Tensor, room: Room) -> Tensor:
        """The shortest move that gains so much along the normal. The room is heeded likewise."""
        return self.steepest_move(normal, self.length_to_gain(normal, gain, room), room)

    def length_to_gain(self, normal: Tensor, gain: Tensor, room: Room) -> Tensor:
        """That move's length, which is negative if the gain is."""
        return ratio(gain, self.dual_length(normal))

    def unit(self, rows: Tensor) -> Tensor:
        """The rows, scaled to length 1."""
        return ratio(rows, self.length(rows).unsqueeze(1))

    def sample(self, like: Tensor, radius: float) -> Tensor:
        """Random rows inside the ball."""
        direction = self.unit(like.new_empty(like.shape).normal_())
        return scale_rows(direction, radius * like.new_empty(len(like)).uniform_())

    def sample_inside(self, room: Room, radius: float) -> Tensor:
        """Random moves inside both the ball and the room."""
        return room.clip(self.sample(room.point, radius))

    def format_length(self, length: float, digits: int = 6) -> str:
        return f"{length:.{digits}g}"

    def check_radius(self, radius: float, value_range: float = 1.0) -> None:
        """Refuse one that can only be a slip. `value_range` is the width of the bounds."""
        if not 0 <= radius <= LARGEST_SIZE:
            raise InputError(
                f"epsilon is a finite number, 0 or more and up to {LARGEST_SIZE:g}, not {radius!r}."
            )


class L2(Norm):
    name, usual_radius, paper_radii = "l2", 0.5, (0.3, 0.4, 0.5, 0.6)
    library_names: ClassVar = {"autoattack": "L2", "foolbox": "L2", "adv-lib": "l2"}
    tuning = SearchTuning(last_rescale=0.04)

    def length(self, rows: Tensor) -> Tensor:
        return rows.norm(2, 1)

    def dual_length(self, normal: Tensor) -> Tensor:
        return self.length(normal)

    def steepest(self, normal: Tensor) -> Tensor:
        return self.unit(normal)

    def ascent(self, normal: Tensor) -> Tensor:
        return normal

    def shrink(self, rows: Tensor, fraction: float, length: Tensor) -> Tensor:
        return fraction * rows


class LInfinity(Norm):
    name, usual_radius, paper_radii = "linf", 8 / 255, (6 / 255, 8 / 255, 10 / 255)
    library_names: ClassVar = {"autoattack": "Linf", "foolbox": "LInf"}
    # A step moves every value alike, so it is long sooner, and amplifying would change nothing.
    tuning = SearchTuning(
        0.2, 0.2, start_move=0.2, steps_per_restart=20, dithers=True, restarts_by_class=2
    )
    trains_on_sdf = False

    def length(self, rows: Tensor) -> Tensor:
        return rows.abs().amax(1)

    def dual_length(self, normal: Tensor) -> Tensor:
        return normal.abs().sum(1)

    def steepest(self, normal: Tensor) -> Tensor:
        return normal.sign()

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        if isinstance(radius, int | float):
            return rows.clamp(-radius, radius)
        return rows.clamp(-radius.unsqueeze(1), radius.unsqueeze(1))

    def sample(self, like: Tensor, radius: float) -> Tensor:
        return like.new_empty(like.shape).uniform_(-radius, radius)

    def format_length(self, length: float, digits: int = 6) -> str:
        """In 255ths where the field writes it so: not 0.2, although that is 51/255."""
        levels = length * 255
        is_whole = abs(levels - round(levels)) < 10**-digits and round(levels) % 51
        return f"{round(levels)}/255" if is_whole else super().format_length(length, digits)

    def check_radius(self, radius: float, value_range: float = 1.0) -> None:
        super().check_radius(radius)
        if radius > value_range:
            raise InputError(
                f"An l-infinity epsilon of {radius:g} exceeds the pixel range, which is "
                f"{value_range:g} wide. Did you mean {radius:g}/255?"
            )


class SparseNorm(Norm):
    """A norm whose shortest moves take a few values to their bounds, and leave the rest alone.

    Attributes:
        turn: Budgeted SDF's first and last step of a value, over that value's range.
        beta_2: How much of the gradients' mean square it keeps from one step to the next.
    """

    turn: ClassVar[tuple[float, float]]
    beta_2: ClassVar[float]
    tuning = SearchTuning(restarts_by_class=2)

    def dual_length(self, normal: Tensor) -> Tensor:
        return normal.abs().amax(1)

    def steepest(self, normal: Tensor) -> Tensor:
        return normal.sign() * are_largest(normal.abs(), normal.new_ones(len(normal)))

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        return self.project(rows, radius, Room(rows.new_zeros(rows.shape), -math.inf, math.inf))

    @abstractmethod
    def project(
        self, rows: Tensor, radius: Tensor | float, room: Room, ease: Tensor | float = 1.0
    ) -> Tensor:
        """The nearest moves inside both the ball and the room, by Σ difference² / `ease`."""

    def move_to_gain(self, normal: Tensor, gain: Tensor, room: Room) -> Tensor:
        """A greedy fill, which is exact. If the gain is out of reach, it gains what it can."""
        normal, gain = scale_rows(normal, gain.sign()), gain.abs()
        # No value need gain more than the whole, which keeps unbounded ones finite.
        gains = (normal * room.towards(normal)).nan_to_num(0.0).minimum(gain.unsqueeze(1))
        return ratio(gains * self._shares(normal, gains, gain), normal)

    def length_to_gain(self, normal: Tensor, gain: Tensor, room: Room) -> Tensor:
        return gain.sign() * self.length(self.move_to_gain(normal, gain, room))

    @abstractmethod
    def _shares(self, normal: Tensor, gains: Tensor, total: Tensor) -> Tensor:
        """The fraction of each value's gain that the shortest move takes."""

    def rounded(self, radius: Tensor, up: Tensor) -> Tensor:
        """A length that a move can have."""
        return radius

    def just_below(self, length: Tensor) -> Tensor:
        """The radius of the largest ball in which a move could beat one of this length."""
        return length


class L1(SparseNorm):
    name, usual_radius = "l1", 12.0
    library_names: ClassVar = {"autoattack": "L1", "foolbox": "L1", "adv-lib": "l1"}
    turn, beta_2 = (1.2, 0.05), 0.8
    apgd_lead = 0.5  # About twice the most that it has been seen to gain.

    def length(self, rows: Tensor) -> Tensor:
        return rows.abs().sum(1)

    def project(
        self, rows: Tensor, radius: Tensor | float, room: Room, ease: Tensor | float = 1.0
    ) -> Tensor:
        most, total = room.towards(rows).abs(), _for_each_row(radius, rows)
        return rows.sign() * soft_threshold(rows.abs(), most, ease, total)

    def steepest_move(self, normal: Tensor, size: Tensor | float, room: Room) -> Tensor:
        size = _for_each_row(size, normal)
        most = room.towards(normal).abs().minimum(size.unsqueeze(1))
        return normal.sign() * most * greedy_shares(normal.abs(), most, size)

    def _shares(self, normal: Tensor, gains: Tensor, total: Tensor) -> Tensor:
        return greedy_shares(normal.abs(), gains, total)

    def sample_inside(self, room: Room, radius: float) -> Tensor:
        direction = room.point.new_empty(room.point.shape).normal_()
        return self.steepest_move(direction, _up_to(radius, direction), room)


class L0(SparseNorm):
    """Counts the values that change, as AttackBench does: a colour pixel has three."""

    name, usual_radius, is_count = "l0", 12.0, True
    library_names: ClassVar[Mapping[str, str]] = {"foolbox": "L0", "adv-lib": "l0"}
    turn, beta_2 = (2.0, 0.8), 0.99

    def length(self, rows: Tensor) -> Tensor:
        return (self._pooled(rows.abs()) != 0).sum(1).to(rows.dtype)

    def project(
        self, rows: Tensor, radius: Tensor | float, room: Room, ease: Tensor | float = 1.0
    ) -> Tensor:
        clipped = room.clip(rows) * (rows != 0)
        return self._best(clipped, clipped * (2 * rows - clipped) / ease, radius)

    def steepest_move(self, normal: Tensor, size: Tensor | float, room: Room) -> Tensor:
        """A fraction of a change is rounded up, so that PGD's short steps still move."""
        move = _finite(room).towards(normal) * (normal != 0)
        return self._best(move, move * normal, _for_each_row(size, normal).ceil())

    def _shares(self, normal: Tensor, gains: Tensor, total: Tensor) -> Tensor:
        pooled = self._pooled(gains)
        return self._spread(greedy_shares(pooled, pooled, total))

    def rounded(self, radius: Tensor, up: Tensor) -> Tensor:
        return radius.ceil().where(up, radius.floor()).clamp(min=1)

    def just_below(self, length: Tensor) -> Tensor:
        return (length - 1).clamp(min=1)

    def sample(self, like: Tensor, radius: float) -> Tensor:
        return self.sample_inside(Room(like, -math.inf, math.inf), radius)

    def sample_inside(self, room: Room, radius: float) -> Tensor:
        direction = room.point.new_empty(room.point.shape).normal_()
        move = _finite(room).towards(direction)
        return self._best(move, direction.abs() * (move != 0), _up_to(int(radius), move).ceil())

    def _best(self, move: Tensor, scores: Tensor, count: Tensor | float) -> Tensor:
        return move * self._spread(are_largest(self._pooled(scores), _for_each_row(count, move)))

    def _pooled(self, rows: Tensor) -> Tensor:
        """A sum for each thing that is counted."""
        return rows

    def _spread(self, pooled: Tensor) -> Tensor:
        return pooled


class L0Pixels(L0):
    """Counts the pixels that change, in any of their channels, which are an input's first axis."""

    name, usual_radius = "l0_pixels", 8.0
    library_names: ClassVar = {}

    def __init__(self, channels: int | None = None) -> None:
        self._channels = channels

    def for_shape(self, shape: Sequence[int]) -> Self:
        if len(shape) < 3:
            raise InputError(
                f"{self.name} counts the pixels of inputs shaped (channels, height, width), not "
                f"{tuple(shape)}. Use l0 to count values."
            )
        return type(self)(shape[0])

    def _pooled(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (self._known_channels(), -1)).sum(1)

    def _spread(self, pooled: Tensor) -> Tensor:
        return pooled.repeat(1, self._known_channels())

    def _known_channels(self) -> int:
        if self._channels is None:
            raise InputError(
                f"{self.name} needs the inputs' shape, which is not known here. Use l0."
            )
        return self._channels


def _up_to(radius: float, rows: Tensor) -> Tensor:
    return radius * rows.new_empty(len(rows)).uniform_()


def _finite(room: Room) -> Room:
    """Where there is no bound, a value moves by twice the size of its row's largest, or by 1."""
    largest = room.point.abs().amax(1)
    return room.within((2 * largest).where(largest > 0, 1.0))


NORMS: dict[NormName, Norm] = {
    norm.name: norm for norm in (L2(), LInfinity(), L1(), L0(), L0Pixels())
}


def norm_named(name: NormName) -> Norm:
    if not isinstance(name, str) or name not in NORMS:
        raise InputError(f"norm is {' or '.join(map(repr, NORMS))}, not {name!r}.")
    return NORMS[name]


def format_radius(norm: NormName, radius: float) -> str:
    """A stored result may name a norm that is not loaded.

    >>> format_radius("linf", 8 / 255), format_radius("l2", 0.5)
    ('linf 8/255', 'l2 0.5')
    """
    return f"{norm} {NORMS.get(norm, L2()).format_length(radius)}"


def project_onto_normal(perturbation: Tensor, normal: Tensor, norm: Norm, room: Room) -> Tensor:
    """The shortest move that gains as much along the normal as the perturbation does.

    That is (r·w / ‖w‖₂²) w in l2, and (r·w / ‖w‖₁) sign(w) in l-infinity.
    """
    return norm.move_to_gain(normal, row_dot(perturbation, normal), room)


def distance_between(examples: Tensor, images: Tensor, norm: NormName) -> Tensor:
    """The length of each change, for two batches of any one shape."""
    shape = images.shape[1:]
    return NORMS[norm].for_shape(shape).length((examples - images).reshape(-1, math.prod(shape)))
