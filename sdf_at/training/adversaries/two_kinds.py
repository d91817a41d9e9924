"""SDF for half of each batch, and PGD for the other half."""

import torch
from torch import Tensor, nn

from sdf_at._core.norms import NormName
from sdf_at.training.adversaries.base import Adversary
from sdf_at.training.adversaries.pgd import PGD
from sdf_at.training.adversaries.sdf import SuperDeepFool

_FIRST_STEP_OVER_CAP = 2.5


class TwoKinds(Adversary):
    """A network that has learnt to mislead one of them is caught by the other."""

    def __init__(self, steps: int, norm: NormName, cap: float, overshoot: float) -> None:
        super().__init__(norm, cap, overshoot)
        self.steps = steps

    @property
    def fixed_shapes(self) -> bool:
        return True

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        assert self.cap is not None
        first_step = _FIRST_STEP_OVER_CAP * self.cap
        kinds = (
            SuperDeepFool(self.steps, norm=self.norm, cap=self.cap),
            PGD(self.cap, self.steps, first_step, self.norm, schedule="falling"),
        )
        halves = zip(kinds, images.chunk(2), labels.chunk(2), strict=False)
        found = (kind.keeping_to(self.input_domain).perturb(model, *half) for kind, *half in halves)
        return torch.cat([perturbation.flatten(1) for perturbation in found])
