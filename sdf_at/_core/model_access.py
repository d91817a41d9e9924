"""Call a user's model for logits and input gradients, and leave it as it was found."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.norms import ratio, scale_rows

Model = Callable[[Tensor], Any]

# Lifts the gradients of early layers out of float16's subnormal range.
_FLOAT16_GRADIENT_SCALE = 256.0


@contextmanager
def frozen(model: Model) -> Iterator[None]:
    """Put a model in eval mode with fixed weights, outside any `inference_mode`.

    Eval mode keeps SyncBatchNorm from starting collectives. Fixed weights keep autocast from
    caching casts that have no gradient, which a later training pass would pick up.
    """
    modules = list(model.modules()) if isinstance(model, nn.Module) else []
    modes = [module.training for module in modules]
    trainable = [p for p in modules[0].parameters() if p.requires_grad] if modules else []
    with torch.inference_mode(False), torch.no_grad():
        try:
            if modules:
                modules[0].eval()
            for parameter in trainable:
                parameter.requires_grad_(False)
            yield
        finally:
            for parameter in trainable:
                parameter.requires_grad_(True)
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode


def device_of(model: Model, default: torch.device) -> torch.device:
    if not isinstance(model, nn.Module):
        return default
    return next((held.device for held in chain(model.parameters(), model.buffers())), default)


def logits_of(model: Model, images: Tensor) -> Tensor:
    """The model's output as (B, K) logits, K ≥ 2. One logit z becomes (0, z)."""
    output = model(images)
    logits = output.get("logits") if isinstance(output, Mapping) else output
    logits = getattr(logits, "logits", logits)
    if not isinstance(logits, Tensor):
        raise InputError(
            f"The model returns a {type(output).__name__}, so it is unclear which part holds the "
            "logits. Wrap it to return a tensor of logits, or an object with `.logits`."
        )
    if logits.ndim not in (1, 2) or len(logits) != len(images):
        raise InputError(
            f"The model returns shape {tuple(logits.shape)} for {len(images)} images. "
            "Logits have shape (images, classes), or (images,) for a binary model."
        )
    if logits.ndim == 1 or logits.shape[1] == 1:
        return nn.functional.pad(logits.reshape(-1, 1), (1, 0))
    # A softmax flattens the margins. Its logarithm has the margins of the logits behind it.
    are_probabilities = (logits.amin(1) >= 0) & ((logits.sum(1) - 1).abs() < 1e-5)
    logarithm = logits.clamp_min(torch.finfo(logits.dtype).tiny).log()
    return torch.where(are_probabilities.unsqueeze(1), logarithm, logits)


def input_gradient(logits: Tensor, inputs: Tensor, weights: Tensor, *, keep: bool) -> Tensor:
    """∇ₓ(weights·logits) for each row, with zeros where it is missing or not finite.

    `keep` holds on to the graph for another gradient.
    """
    if not logits.requires_grad:
        return torch.zeros_like(inputs)
    scale = _FLOAT16_GRADIENT_SCALE if logits.dtype == torch.float16 else 1.0
    size = weights.abs().amax(1) / scale
    seed = ratio(weights, size.unsqueeze(1)).to(logits.dtype)
    (gradient,) = torch.autograd.grad(logits, inputs, seed, retain_graph=keep, allow_unused=True)
    if gradient is None:
        return torch.zeros_like(inputs)
    return scale_rows(gradient, size).nan_to_num_(0.0, 0.0, 0.0)
