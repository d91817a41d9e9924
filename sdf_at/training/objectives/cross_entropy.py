"""Cross-entropy on the examples."""

from torch import Tensor, nn

from sdf_at.training.labels import cross_entropy_of
from sdf_at.training.objectives.base import Objective, log_probabilities


class CrossEntropy(Objective):
    """CE(x′): cross-entropy on the examples alone."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        attacked = log_probabilities(model, examples)
        return cross_entropy_of(attacked, labels), attacked
