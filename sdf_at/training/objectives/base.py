"""What an objective is, and the terms that objectives are made of."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from sdf_at._core.model_access import logits_of
from sdf_at.training.context import Context


class Objective(nn.Module, ABC):
    """Subclass this and write `forward`. Its buffers, submodules and attributes are kept in
    checkpoints, and `self.context` tells it of the step."""

    context = Context()

    def attach(self, model: nn.Module) -> None:
        """Called once, when the LightningModule is made."""

    def begin(self, model: nn.Module) -> None:
        """Called once, with the model as the clean phase left it."""

    @abstractmethod
    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The batch's mean loss, and the logits of the examples.

        `labels` are class indices, or each class's probability where they are soft or smoothed.
        `torch.nn.functional.cross_entropy` takes both.
        """


def log_probabilities(model: nn.Module, images: Tensor) -> Tensor:
    return logits_of(model, images).float().log_softmax(1)


def divergence_of(clean: Tensor, attacked: Tensor) -> Tensor:
    """KL(p ‖ q) of each row, from log p and log q."""
    return (clean.exp() * (clean - attacked)).sum(1)
