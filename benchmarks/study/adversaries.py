"""The study's rival from the literature on cheap adversarial training."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sdf_at.training import Adversary


class NoisyFGSM(Adversary):
    """N-FGSM (de Jorge et al., 2022): noise of up to 2ε, one step of ε, and no projection.

    It was published for l-infinity. In l2, the noise has a random direction.
    """

    def __init__(self, epsilon: float, norm: str) -> None:
        super().__init__(norm)
        self.epsilon = epsilon

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        if self.norm == "linf":
            noise = torch.empty_like(images).uniform_(-2, 2)
        else:
            noise = _unit(torch.randn_like(images)) * 2 * torch.rand_like(images[:, :1, :1, :1])
        point = (images + self.epsilon * noise).clamp_(0, 1).requires_grad_()
        loss = functional.cross_entropy(model(point), labels, reduction="sum")
        (slope,) = torch.autograd.grad(loss, point)
        step = slope.sign() if self.norm == "linf" else _unit(slope)
        return point.detach() + self.epsilon * step - images


def _unit(images: Tensor) -> Tensor:
    return functional.normalize(images.flatten(1)).view(images.shape)
