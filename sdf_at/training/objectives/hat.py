"""Helper-based adversarial training."""

import copy

from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.checks import check_sizes
from sdf_at._core.model_access import frozen, logits_of
from sdf_at.training.objectives.base import log_probabilities
from sdf_at.training.objectives.trades import Trades


class Hat(Trades):
    """TRADES + γ CE(x + 2(x′ − x), a natural model's label for x′) (Rade et al., 2022).

    The natural model is a copy of this one, taken when the adversarial phase begins.

    Args:
        beta: Weight of the divergence.
        gamma: Weight of the helper examples.
    """

    def __init__(self, beta: float = 2.5, gamma: float = 0.5) -> None:
        super().__init__(beta)
        check_sizes(gamma=gamma)
        self.gamma = gamma

    def attach(self, model: nn.Module) -> None:
        self.natural = copy.deepcopy(model).requires_grad_(False)

    def begin(self, model: nn.Module) -> None:
        self.natural.load_state_dict(model.state_dict())

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        with frozen(self.natural):
            helper_labels = logits_of(self.natural, examples).argmax(1)
        loss, attacked = super().forward(model, images, examples, labels)
        helpers = log_probabilities(model, images + 2 * (examples - images))
        return loss + self.gamma * functional.nll_loss(helpers, helper_labels), attacked
