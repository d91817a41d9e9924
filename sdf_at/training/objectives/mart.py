"""Misclassification-aware adversarial training."""

import torch
from torch import Tensor, nn

from sdf_at.training.labels import classes_of, cross_entropy_of
from sdf_at.training.objectives.base import divergence_of, log_probabilities
from sdf_at.training.objectives.trades import Trades


class Mart(Trades):
    """CE(x′) − log(1 − max_{k≠y} p_k(x′)) + β (1 − p_y(x)) KL(p(x) ‖ p(x′)) (Wang et al., 2020)."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        clean, attacked = log_probabilities(model, images), log_probabilities(model, examples)
        own = classes_of(labels).unsqueeze(1)
        rival = attacked.detach().scatter(1, own, -torch.inf).argmax(1, keepdim=True)
        not_rival = attacked.scatter(1, rival, -torch.inf).logsumexp(1)
        doubt = 1 - clean.gather(1, own).squeeze(1).exp()
        rest = self.beta * doubt * divergence_of(clean, attacked) - not_rival
        return cross_entropy_of(attacked, labels) + rest.mean(), attacked
