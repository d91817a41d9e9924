"""The other libraries' attacks, with no rounding to 8 bits, so that all search the same space."""

from functools import partial

import foolbox
import torch
from adv_lib import attacks
from torch import Tensor, nn

from benchmarks.referee import Attack

deepfool: Attack = attacks.df
sdf: Attack = attacks.sdf
fab: Attack = partial(attacks.fab, norm=2, n_iter=30)


def ddn(steps: int, *, targeted: bool = False) -> Attack:
    return partial(attacks.ddn, steps=steps, levels=None, targeted=targeted)


def fmn(steps: int, norm: str = "l2") -> Attack:
    if norm == "l2":
        return partial(attacks.fmn, steps=steps, norm=2)
    # Its steps have l2 length α, which must be longer to cross an l-infinity ball.
    return partial(attacks.fmn, steps=steps, norm=torch.inf, α_init=10)


def alma(steps: int) -> Attack:
    # A short run needs a shorter memory for its multipliers.
    return partial(
        attacks.alma, num_steps=steps, init_lr_distance=0.1, α=0.5 if steps <= 100 else 0.9
    )


def foolbox_deepfool(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    wrapped = foolbox.PyTorchModel(model, bounds=(0, 1), device=images.device)
    examples: Tensor = foolbox.attacks.L2DeepFoolAttack().run(wrapped, images, labels)
    return examples
