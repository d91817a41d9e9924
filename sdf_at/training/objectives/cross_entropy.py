"""Cross-entropy on the examples."""

from torch import Tensor, nn
from torch.nn import functional

from sdf_at.training.objectives.base import Objective, log_probabilities


class CrossEntropy(Objective):
    """CE(x′): cross-entropy on the examples alone."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        attacked = log_probabilities(model, examples)
        return functional.nll_loss(attacked, labels), attacked
