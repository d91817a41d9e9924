"""TRADES."""

from torch import Tensor, nn

from sdf_at._core.checks import check_sizes
from sdf_at.training.labels import cross_entropy_of
from sdf_at.training.objectives.base import Objective, divergence_of, log_probabilities


class Trades(Objective):
    """CE(x) + β KL(p(x) ‖ p(x′)) (Zhang et al., 2019).

    Args:
        beta: Weight of the divergence.
    """

    def __init__(self, beta: float = 6.0) -> None:
        super().__init__()
        check_sizes(beta=beta)
        self.beta = beta

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        clean, attacked = log_probabilities(model, images), log_probabilities(model, examples)
        divergence = divergence_of(clean, attacked).mean()
        return cross_entropy_of(clean, labels) + self.beta * divergence, attacked
