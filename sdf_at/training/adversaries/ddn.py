"""DDN as a training adversary."""

from torch import Tensor, nn

from sdf_at._core.checks import check_counts
from sdf_at.attacks import Problem, ddn_perturbation
from sdf_at.training.adversaries.base import Adversary


class DDN(Adversary):
    """The l2 minimum-norm adversary of Rony et al. (2019).

    Args:
        steps: Number of gradient steps.
        cap: Longer perturbations are cut down to this norm.
    """

    def __init__(self, steps: int = 100, cap: float | None = 1.0) -> None:
        super().__init__("l2", cap)
        check_counts(steps=steps)
        self.steps = steps

    @property
    def fixed_shapes(self) -> bool:
        return True

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return ddn_perturbation(Problem.of(model, images, labels, self.norm), self.steps)
