"""Stand-ins that make any classifier look like an ordinary one."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from sdf_at._core.behaviour import Behaviour, Model
from sdf_at._core.checks import check_counts
from sdf_at._core.model_access import Wrapper, behaviour_of, logits_of

# What a model raises for an input that it cannot take.
REFUSALS = (RuntimeError, ValueError, AssertionError, IndexError, TypeError)


class Adapted(Wrapper):
    """A model that `first_contact` has probed. It takes a batch of any size, and returns logits.

    `taken` is a batch size that the model is known to take.
    """

    behaviour: Behaviour

    def __init__(self, model: Model, behaviour: Behaviour, taken: int | None = None) -> None:
        super().__init__()
        self.model, self.behaviour, self._taken = model, behaviour, taken
        self.training = False  # Not `eval()`, which would change the model's own mode.

    def forward(self, images: Tensor) -> Tensor:
        if isinstance(self.model, Wrapper):
            return self.model(images)
        if not len(images):
            return images.new_zeros(0, self.behaviour.classes)
        calling = self.behaviour.calling
        try:
            return calling.logits(self.model, images)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS:
            # An attack's batches shrink as it goes, so a size that fails can turn up at any time.
            if self._taken in (None, len(images)) or calling.batch is not None:
                raise
            remedies = [replace(calling, pads_single=True)] if len(images) == 1 else []
            for remedy in [*remedies, replace(calling, batch=self._taken)]:
                with suppress(*REFUSALS):
                    logits = remedy.logits(self.model, images)
                    self.behaviour = replace(self.behaviour, calling=remedy)
                    return logits
            raise


class Averaged(Wrapper):
    """A random model's mean logits over fresh draws, whose gradient is the mean of theirs.

    A pass is `draws` passes of the model, so count inside this wrapper. With gradients on, it
    also takes `draws` times the memory.
    """

    def __init__(self, model: Model, draws: int) -> None:
        super().__init__()
        check_counts(draws=draws)
        self.model, self.draws, self.behaviour = model, draws, behaviour_of(model)
        self.training = False

    def forward(self, images: Tensor) -> Tensor:
        return torch.stack([logits_of(self.model, images) for _ in range(self.draws)]).mean(0)

    @torch.no_grad()
    def share_right(self, images: Tensor, labels: Tensor) -> Tensor:
        """The fraction of single draws in which each image gets its label. NaN logits are wrong."""
        draws = (logits_of(self.model, images) for _ in range(self.draws))
        right = [(logits.argmax(1) == labels) & ~logits.isnan().any(1) for logits in draws]
        return torch.stack(right).float().mean(0)
