"""Muon (Jordan et al., 2024) for convolutional networks. torch's own takes only matrices."""

# torch's operations on lists of tensors all begin with an underscore.
# ruff: noqa: SLF001
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.hardware import MIXED_PRECISIONS, native_half_precision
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

    _dtype: torch.dtype | None = None  # Of the Newton-Schulz steps, if not the weights' own.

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

    def follow_precision(self, precision: str, device: torch.device) -> None:
        """Orthogonalise in a Trainer's mixed precision, if the device has that natively."""
        wanted = MIXED_PRECISIONS.get(precision, torch.float32)
        self._dtype = wanted if wanted in native_half_precision(device.type) else None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                filters, others = defaultdict[object, list[Any]](list), []
                for weight in (weight for weight in group["params"] if weight.grad is not None):
                    if weight.ndim == _FILTER_DIMENSIONS:
                        filters[weight.shape, weight.dtype, weight.device].append(weight)
                    else:
                        others.append(weight)
                for alike in filters.values():
                    self._update_filters(alike, group)
                if others:
                    self._update_others(others, group)
        return loss

    def _update_filters(self, weights: list[Any], group: dict[str, Any]) -> None:
        """They have one shape, so their matrix products are batched."""
        if group["rescale"]:
            norms = torch.stack(torch._foreach_norm(weights))
            scales = ratio(torch.full_like(norms, math.sqrt(len(weights[0]))), norms)
            torch._foreach_mul_(weights, scales.unbind())
        else:
            torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        directions = self._nesterov(weights, [w.grad for w in weights], group["momentum"])
        # The order of a matrix's columns does not matter, so they keep the one in memory.
        order = (0, 1, 2, 3) if weights[0].is_contiguous() else (0, 2, 3, 1)
        stacked = torch.stack([direction.permute(order) for direction in directions])
        updates = orthogonalized(stacked.flatten(2), group["steps"], self._dtype)
        updates = updates.to(stacked.dtype).reshape(stacked.shape)
        in_order = [weight.permute(order) for weight in weights]
        torch._foreach_add_(in_order, updates.unbind(), alpha=-group["lr"])

    def _update_others(self, weights: list[Any], group: dict[str, Any]) -> None:
        gradients = [weight.grad for weight in weights]
        decayed = torch._foreach_add(gradients, weights, alpha=group["weight_decay"])
        directions = self._nesterov(weights, list(decayed), group["momentum"])
        torch._foreach_add_(weights, directions, alpha=-group["lr"] * group["other_rate"])

    def _nesterov(
        self, weights: list[Tensor], gradients: list[Tensor], momentum: float
    ) -> tuple[Tensor, ...]:
        for weight in weights:
            if "momentum_buffer" not in self.state[weight]:
                self.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
        buffers = [self.state[weight]["momentum_buffer"] for weight in weights]
        torch._foreach_mul_(buffers, momentum)
        torch._foreach_add_(buffers, gradients)
        return torch._foreach_add(gradients, buffers, alpha=momentum)


def orthogonalized(matrices: Tensor, steps: int, dtype: torch.dtype | None = None) -> Tensor:
    """Each matrix with its singular vectors kept, and its singular values brought near to 1."""
    if matrices.shape[-2] > matrices.shape[-1]:  # The Gram matrix of the shorter side is cheaper.
        return orthogonalized(matrices.mT, steps, dtype).mT
    batch = matrices.reshape(-1, *matrices.shape[-2:])
    batch = ratio(batch, batch.norm(dim=(1, 2), keepdim=True)).to(dtype or batch.dtype)
    for _ in range(steps):
        gram = torch.bmm(batch, batch.mT)
        polynomial = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        batch = torch.baddbmm(batch, polynomial, batch, beta=_LINEAR)
    return batch.view(matrices.shape)
