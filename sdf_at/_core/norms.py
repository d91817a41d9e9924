"""Norms, on batches of flat rows (B, D). All that differs between norms lives here.

Only tensors' own methods are used, so that a command can list the norms without loading torch.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from sdf_at._core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

NormName = str  # A key of `NORMS`.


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
    return (numerator / denominator).nan_to_num(0.0, 0.0, 0.0)


class SearchTuning(NamedTuple):
    """Budgeted SDF's settings in one norm, tuned on training images.

    Attributes:
        long_move: A step is long if it moves a value by this fraction of the image's contrast.
        long_move_on_small_budget: Likewise, where there are few steps to gain from exploring.
        start_move: The most that a restart on a rough network moves each value, likewise.
        steps_per_restart: The least steps after which such a restart can be judged.
        dithers: Whether weak gradients are explored by added noise, or else by amplifying them.
    """

    long_move: float = 0.35
    long_move_on_small_budget: float = 0.6
    start_move: float = 0.1
    steps_per_restart: int = 24
    dithers: bool = False


class Norm(ABC):
    """A new norm is a subclass, and an entry in `NORMS`.

    Attributes:
        usual_radius: The field's radius on CIFAR-10, for where no threat model is given.
        paper_radii: Those of the paper's tables.
        library_names: What other libraries call it. One that is not listed lacks this norm.
        trains_on_sdf: Whether SDF trains as robust a model in it as an attack at a fixed radius.
    """

    name: ClassVar[NormName]
    usual_radius: ClassVar[float]
    paper_radii: ClassVar[tuple[float, ...]] = ()
    library_names: ClassVar[Mapping[str, str]] = {}
    tuning: ClassVar[SearchTuning] = SearchTuning()
    trains_on_sdf: ClassVar[bool] = True

    @abstractmethod
    def length(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def dual_length(self, normal: Tensor) -> Tensor:
        """The most that a move of length 1 can gain along the normal."""

    @abstractmethod
    def steepest(self, normal: Tensor) -> Tensor:
        """The direction of length 1 that gains most along the normal."""

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        """Project onto the ball of that radius. Scaling does that for any norm, but in l2 alone
        does it give the nearest point."""
        return scale_rows(rows, (radius / self.length(rows)).nan_to_num(1.0).clamp(max=1))

    def unit(self, rows: Tensor) -> Tensor:
        """The rows, scaled to length 1."""
        length = self.length(rows)
        return scale_rows(rows, ratio(length.new_ones(length.shape), length))

    def sample(self, like: Tensor, radius: float) -> Tensor:
        """Random rows inside the ball."""
        direction = self.unit(like.new_empty(like.shape).normal_())
        return scale_rows(direction, radius * like.new_empty(len(like)).uniform_())

    def format_length(self, length: float, digits: int = 6) -> str:
        return f"{length:.{digits}g}"

    def check_radius(self, radius: float, value_range: float = 1.0) -> None:
        """Refuse one that can only be a slip. `value_range` is the width of the bounds."""
        if not 0 <= radius < math.inf:
            raise InputError(f"epsilon is a finite number, 0 or more, not {radius!r}.")


class L2(Norm):
    name, usual_radius, paper_radii = "l2", 0.5, (0.3, 0.4, 0.5, 0.6)
    library_names: ClassVar = {"autoattack": "L2", "foolbox": "L2", "adv-lib": "l2"}

    def length(self, rows: Tensor) -> Tensor:
        return rows.norm(2, 1)

    def dual_length(self, normal: Tensor) -> Tensor:
        return self.length(normal)

    def steepest(self, normal: Tensor) -> Tensor:
        return self.unit(normal)


class LInfinity(Norm):
    name, usual_radius, paper_radii = "linf", 8 / 255, (6 / 255, 8 / 255, 10 / 255)
    library_names: ClassVar = {"autoattack": "Linf", "foolbox": "LInf"}
    # A step moves every value alike, so it is long sooner, and amplifying would change nothing.
    tuning = SearchTuning(0.12, 0.12, start_move=0.2, steps_per_restart=20, dithers=True)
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


NORMS: dict[NormName, Norm] = {norm.name: norm for norm in (L2(), LInfinity())}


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


def project_onto_normal(perturbation: Tensor, normal: Tensor, norm: Norm) -> Tensor:
    """The shortest move that gains as much along the normal as the perturbation does.

    That is (r·w / ‖w‖₂²) w in l2, and (r·w / ‖w‖₁) sign(w) in l-infinity.
    """
    size = ratio(row_dot(perturbation, normal), norm.dual_length(normal))
    return scale_rows(norm.steepest(normal), size)


def distance_between(examples: Tensor, images: Tensor, norm: NormName) -> Tensor:
    """The length of each change, for two batches of any one shape."""
    return NORMS[norm].length((examples - images).reshape(-1, math.prod(images.shape[1:])))
