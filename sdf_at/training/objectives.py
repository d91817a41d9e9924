"""The losses of the adversarial phase. Each works with any adversary."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from sdf_at._core.checks import check_sizes
from sdf_at._core.model_access import frozen, logits_of
from sdf_at._core.norms import ratio
from sdf_at.training.context import Context
from sdf_at.training.labels import classes_of, cross_entropy_of

# AWP uses only the gradient's direction, so it can be lifted clear of float16's underflow.
_LOSS_SCALE = 256.0


class Objective(nn.Module, ABC):
    """Subclass this and write `forward`. Its buffers, submodules and attributes are kept in
    checkpoints, and `self.context` tells it of the step.

    Attributes:
        needs_boundaries: Set it if `forward` reads `context.attack.distance`. An adversary that
            gives none is then refused before the clean phase, and not after it.
    """

    context = Context()
    needs_boundaries = False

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


class CrossEntropy(Objective):
    """CE(x′): cross-entropy on the examples alone."""

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        attacked = log_probabilities(model, examples)
        return cross_entropy_of(attacked, labels), attacked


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


class Mma(Objective):
    """⅓ CE(x) + ⅔ CE(x on its nearest boundary), if that is within d_max (Ding et al., 2020).

    Args:
        max_distance: The d_max beyond which a margin is wide enough. By default, two radii.
    """

    needs_boundaries = True

    def __init__(self, max_distance: float | None = None) -> None:
        super().__init__()
        check_sizes(max_distance=max_distance)
        self.max_distance = max_distance

    def forward(
        self, model: nn.Module, images: Tensor, examples: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        attack, threat = self.context.attack, self.context.threat
        widest = 2 * threat.radius if self.max_distance is None else self.max_distance
        is_near = attack.distance < self.context.ramp * widest
        self.context.log("within_max_distance", is_near)
        # An example may lie beyond its boundary. A misclassified image is at distance 0.
        fraction = ratio(attack.distance, attack.length).clamp(max=1)
        on_boundary = images.lerp(examples, fraction.view(-1, *[1] * (images.ndim - 1)))
        clean, attacked = log_probabilities(model, images), log_probabilities(model, on_boundary)
        margin_loss = is_near * functional.cross_entropy(attacked, labels, reduction="none")
        return cross_entropy_of(clean, labels) / 3 + 2 / 3 * margin_loss.mean(), attacked


def perturb_weights(
    model: nn.Module, loss: Callable[[], Tensor], size: float
) -> Callable[[], None]:
    """Move each weight of two or more dimensions by γ ‖w‖ g / ‖g‖. Returns the exact undo."""
    weights = [weight for weight in model.parameters() if weight.ndim > 1 and weight.requires_grad]
    originals = [weight.detach().clone() for weight in weights]
    statistics = [buffer.clone() for buffer in model.buffers()]
    gradients = torch.autograd.grad(_LOSS_SCALE * loss(), weights, materialize_grads=True)
    with torch.no_grad():
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.add_(size * weight.norm() * ratio(gradient, gradient.norm()))
        for buffer, before in zip(model.buffers(), statistics, strict=True):
            buffer.copy_(before)  # Batch norm should see each batch once.
    torch.clear_autocast_cache()  # It holds casts of the unperturbed weights.

    @torch.no_grad()
    def undo() -> None:
        for weight, original in zip(weights, originals, strict=True):
            weight.copy_(original)

    return undo


def log_probabilities(model: nn.Module, images: Tensor) -> Tensor:
    return logits_of(model, images).float().log_softmax(1)


def divergence_of(clean: Tensor, attacked: Tensor) -> Tensor:
    """KL(p ‖ q) of each row, from log p and log q."""
    return (clean.exp() * (clean - attacked)).sum(1)
