"""Adversarial weight perturbation (Wu et al., 2020)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from sdf_at._core.norms import ratio

# Only the gradient's direction is used, so it can be lifted clear of float16's underflow.
_LOSS_SCALE = 256.0


def perturb_weights(
    model: nn.Module, loss: Callable[[], Tensor], size: float
) -> Callable[[], None]:
    """Move each weight of two or more dimensions by γ ‖w‖ g / ‖g‖. Returns the exact undo."""
    weights = [weight for weight in model.parameters() if weight.ndim > 1 and weight.requires_grad]
    originals = [weight.detach().clone() for weight in weights]
    statistics = [buffer.clone() for buffer in model.buffers()]
    gradients = torch.autograd.grad(_LOSS_SCALE * loss(), weights, materialize_grads=True)
    with torch.no_grad():
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.add_(size * weight.norm() * ratio(gradient, gradient.norm()))
        for buffer, before in zip(model.buffers(), statistics, strict=True):
            buffer.copy_(before)  # Batch norm should see each batch once.
    torch.clear_autocast_cache()  # It holds casts of the unperturbed weights.

    @torch.no_grad()
    def undo() -> None:
        for weight, original in zip(weights, originals, strict=True):
            weight.copy_(original)

    return undo
