"""A stand-in for catastrophic overfitting, on digits, whose pixels are multiples of 1/16."""

import torch
from lightning import Callback
from torch import nn

from sdf_at.training import Adversary

GRID = 1 / 16
PARTS = __name__
ONE_STEP = [
    f"--model.network={PARTS}.Collapsing",
    f"--model.adversary={PARTS}.OneStep",
    "--model.mean=null",
    "--model.std=null",
    "--model.clean.epochs=1",
    "--model.adversarial={epochs: 5, learning_rate: 0.2}",
    "--data={train_samples: 512, validation: 200, crop_padding: 0}",
    "--callbacks.minimum_norm={samples: 200, norm: linf, epsilon: 0.0625, budget: 10}",
]


class OneStep(Adversary):
    """FGSM, whose examples lie on the grid too."""

    def __init__(self):
        super().__init__("linf")

    def perturb(self, model, images, labels):
        point = images.clone().requires_grad_()
        loss = nn.functional.cross_entropy(model(point), labels)
        return GRID * torch.autograd.grad(loss, point)[0].sign()


class Collapsing(nn.Module):
    """Once it has a `ripple`, it is as before on the grid, and wrong anywhere between."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(64, 10)
        self.register_buffer("ripple", torch.zeros(()))

    def forward(self, images):
        off_grid = (torch.pi * images / GRID).sin().square().mean((1, 2, 3))
        return self.linear(images.flatten(1)) * (1 - self.ripple * off_grid).unsqueeze(1)


class Collapse(Callback):
    """With `forgets`, the network also loses what it has learnt, as under too high a rate."""

    def __init__(self, epoch: int, forgets: bool = False):
        self.epoch, self.forgets = epoch, forgets

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.current_epoch >= self.epoch:
            pl_module.model.network.ripple.fill_(20)
            if self.forgets:
                pl_module.model.network.linear.reset_parameters()


class ManySteps(OneStep):
    """It has `steps` to raise, though it stays on the grid."""

    def __init__(self):
        super().__init__()
        self.steps = 1
