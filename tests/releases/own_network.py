"""Stand for classes in a user's own code. Pinned runs name them, so they keep their paths."""

import torch
from torch import nn

from sdf_at.training import Adversary


class OwnNetwork(nn.Sequential):
    def __init__(self, width: int = 4, classes: int = 10, channels: int = 3):
        super().__init__(
            nn.Conv2d(channels, width, 3, 2, padding=1),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * width, classes),
        )


class OwnAdversary(Adversary):
    """One signed step, whose length swings with a count that a resume must keep."""

    def __init__(self, norm: str = "l2", epsilon: float = 0.5, steps: int = 1):
        super().__init__(norm, cap=epsilon)
        self.epsilon, self.steps, self.calls = epsilon, steps, 0

    def perturb(self, model, images, labels):
        self.calls += 1
        point = images.clone().requires_grad_()
        loss = nn.functional.cross_entropy(model(point), labels)
        return self.epsilon / (self.calls % 3 + 1) * torch.autograd.grad(loss, point)[0].sign()
