"""The geometry of l2 and l-infinity, on batches of flat rows (B, D)."""

import math
from typing import Literal, Protocol

import torch
from torch import Tensor

NormName = Literal["l2", "linf"]


def row_dot(left: Tensor, right: Tensor) -> Tensor:
    """Not `vecdot` or a matrix product, which autocast would run in half precision."""
    return (left * right).sum(-1)


def scale_rows(rows: Tensor, factors: Tensor) -> Tensor:
    return rows * factors.unsqueeze(1)


def choose_rows(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` with one condition a row, for tensors of any rank."""
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, otherwise)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where there is none, so that a dead gradient moves nothing."""
    return (numerator / denominator).nan_to_num(0.0, 0.0, 0.0)


class Norm(Protocol):
    """All that an attack needs to know about its norm."""

    name: NormName

    def length(self, rows: Tensor) -> Tensor: ...

    def dual_length(self, normal: Tensor) -> Tensor:
        """The most that a move of length 1 can gain along the normal."""

    def steepest(self, normal: Tensor) -> Tensor:
        """The direction of length 1 that gains most along the normal."""

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        """The nearest points inside the ball of that radius."""


class L2:
    name: NormName = "l2"

    def length(self, rows: Tensor) -> Tensor:
        return torch.linalg.vector_norm(rows, dim=1)

    def dual_length(self, normal: Tensor) -> Tensor:
        return self.length(normal)

    def steepest(self, normal: Tensor) -> Tensor:
        length = self.length(normal)
        return scale_rows(normal, ratio(torch.ones_like(length), length))

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        return scale_rows(rows, (radius / self.length(rows)).nan_to_num(1.0).clamp(max=1))


class LInfinity:
    name: NormName = "linf"

    def length(self, rows: Tensor) -> Tensor:
        return rows.abs().amax(1)

    def dual_length(self, normal: Tensor) -> Tensor:
        return normal.abs().sum(1)

    def steepest(self, normal: Tensor) -> Tensor:
        return normal.sign()

    def limit(self, rows: Tensor, radius: Tensor | float) -> Tensor:
        if isinstance(radius, Tensor):
            return rows.clamp(-radius.unsqueeze(1), radius.unsqueeze(1))
        return rows.clamp(-radius, radius)


NORMS: dict[str, Norm] = {"l2": L2(), "linf": LInfinity()}


def project_onto_normal(perturbation: Tensor, normal: Tensor, norm: Norm) -> Tensor:
    """The shortest move that gains as much along the normal as the perturbation does.

    That is (r·w / ‖w‖₂²) w in l2, and (r·w / ‖w‖₁) sign(w) in l-infinity.
    """
    size = ratio(row_dot(perturbation, normal), norm.dual_length(normal))
    return scale_rows(norm.steepest(normal), size)


def distance_between(examples: Tensor, images: Tensor, norm: NormName) -> Tensor:
    """The length of each change, for two batches of any one shape."""
    return NORMS[norm].length((examples - images).reshape(-1, math.prod(images.shape[1:])))
