"""Muon (Jordan et al., 2024) for convolutional networks. torch's own takes only matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.norms import ratio

# Of s, s³ and s⁵: the quintic that lifts small singular values s towards 1 the fastest.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_FILTER_DIMENSIONS = 4


class Muon(Optimizer):
    """Orthogonalised Nesterov momentum for each convolution, and Nesterov SGD for the rest.

    Args:
        params: The weights, or groups of them.
        lr: The filters' rate.
        momentum: For all weights.
        weight_decay: For all weights but rescaled filters, on which it could have no effect.
        other_rate: The rate of the other weights, as a multiple of `lr`.
        steps: Newton-Schulz steps.
        rescale: Bring each convolution's filters to the norm √(output channels) before each
            update. That changes what a trained network computes, so turn it off to fine-tune.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.12,
        momentum: float = 0.8,
        weight_decay: float = 0.0,
        other_rate: float = 1.5,
        steps: int = 3,
        rescale: bool = True,
    ) -> None:
        sizes = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "other_rate": other_rate,
        }
        check_sizes(**sizes)
        check_counts(steps=steps)
        super().__init__(params, {**sizes, "steps": steps, "rescale": rescale})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (weight for weight in group["params"] if weight.grad is not None):
                    if weight.ndim == _FILTER_DIMENSIONS:
                        self._update_filters(weight, group)
                    else:
                        self._update_other(weight, group)
        return loss

    def _update_filters(self, weight: Any, group: dict[str, Any]) -> None:
        if group["rescale"]:
            weight.copy_(ratio(math.sqrt(len(weight)) * weight, weight.norm()))
        else:
            weight.mul_(1 - group["lr"] * group["weight_decay"])
        direction = self._nesterov(weight, weight.grad, group["momentum"])
        update = orthogonalized(direction.flatten(1), group["steps"])
        weight.sub_(update.reshape(weight.shape), alpha=group["lr"])

    def _update_other(self, weight: Any, group: dict[str, Any]) -> None:
        gradient = weight.grad.add(weight, alpha=group["weight_decay"])
        direction = self._nesterov(weight, gradient, group["momentum"])
        weight.sub_(direction, alpha=group["lr"] * group["other_rate"])

    def _nesterov(self, weight: Tensor, gradient: Tensor, momentum: float) -> Tensor:
        state = self.state[weight]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(weight)
        return gradient.add(state["momentum_buffer"].mul_(momentum).add_(gradient), alpha=momentum)


def orthogonalized(matrix: Tensor, steps: int) -> Tensor:
    """The matrix with its singular vectors kept, and its singular values brought near to 1."""
    if len(matrix) > matrix.shape[1]:  # The Gram matrix of the shorter side is cheaper.
        return orthogonalized(matrix.T, steps).T
    matrix = ratio(matrix, matrix.norm())
    for _ in range(steps):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=_LINEAR)
    return matrix
