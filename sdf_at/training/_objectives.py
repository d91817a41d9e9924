"""The losses of the adversarial phase. Each works with any adversary."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional

from sdf_at.attacks._checks import check_sizes
from sdf_at.attacks._model_access import frozen, logits_of


class Objective(nn.Module, ABC):
    """Subclass this and write `forward`. Its buffers and submodules are kept in checkpoints."""

    def attach(self, model: nn.Module) -> None:
        """Called once, when the LightningModule is made."""

    def begin(self, model: nn.Module) -> None:
        """Called once, with the model as the clean phase left it."""

    @abstractmethod
    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The batch's mean loss, and the logits of the examples."""


class CrossEntropy(Objective):
    """CE(x′): cross-entropy on the examples alone."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        attacked = _log_probabilities(model, examples)
        return functional.nll_loss(attacked, labels), attacked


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
        clean, attacked = _log_probabilities(model, images), _log_probabilities(model, examples)
        divergence = _divergence(clean, attacked).mean()
        return functional.nll_loss(clean, labels) + self.beta * divergence, attacked


class Mart(Trades):
    """CE(x′) − log(1 − max_{k≠y} p_k(x′)) + β (1 − p_y(x)) KL(p(x) ‖ p(x′)) (Wang et al., 2020)."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        clean, attacked = _log_probabilities(model, images), _log_probabilities(model, examples)
        own = labels.unsqueeze(1)
        rival = attacked.detach().scatter(1, own, -torch.inf).argmax(1, keepdim=True)
        not_rival = attacked.scatter(1, rival, -torch.inf).logsumexp(1)
        doubt = 1 - clean.gather(1, own).squeeze(1).exp()
        rest = self.beta * doubt * _divergence(clean, attacked) - not_rival
        return functional.nll_loss(attacked, labels) + rest.mean(), attacked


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
        helpers = _log_probabilities(model, images + 2 * (examples - images))
        return loss + self.gamma * functional.nll_loss(helpers, helper_labels), attacked


def _log_probabilities(model: nn.Module, images: Tensor) -> Tensor:
    return logits_of(model, images).float().log_softmax(1)


def _divergence(clean: Tensor, attacked: Tensor) -> Tensor:
    """KL(p ‖ q) of each row, from log p and log q."""
    return (clean.exp() * (clean - attacked)).sum(1)
