"""Hand a model to another library's attack, and count what that attack does with it."""

import torch
from torch import Tensor

from sdf_at._core.model_access import Model, Wrapper, logits_of, traits_of


class CountedModel(Wrapper):
    """Returns plain (B, K) logits, and counts the images that pass in each direction."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._call = lambda images: logits_of(model, images)  # Not a submodule: modes stay ours.
        self.traits = traits_of(model)
        self.forwards = self.backwards = 0
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        self.forwards += len(images)
        # The round trip makes the gradient contiguous, as libraries that call `.view` on it need.
        logits = self._call(images.flatten(1).view(images.shape))
        if not torch.is_grad_enabled():
            return logits
        # A model that cuts the graph gets a zero gradient, not a crash inside the library.
        if not logits.requires_grad or (self.traits and self.traits.no_gradient):
            logits = logits + 0 * images.flatten(1)[:, :1].to(logits.dtype)
        if logits.requires_grad:
            logits.register_hook(self._count_backward)
        return logits

    def _count_backward(self, gradient: Tensor) -> None:
        self.backwards += len(gradient)
