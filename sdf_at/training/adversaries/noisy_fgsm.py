"""N-FGSM (de Jorge et al., 2022) as a training adversary."""

from torch import Tensor, nn

from sdf_at._core.checks import check_sizes
from sdf_at._core.norms import NormName
from sdf_at.attacks import cross_entropy_slope, pgd_perturbation
from sdf_at.training.adversaries.base import Adversary
from sdf_at.training.adversaries.pgd import PGD

_PGD_RADIUS = 1.2


class NoisyFGSM(Adversary):
    """Noise of up to 2ε, then one gradient step of ε, and no projection back.

    Args:
        epsilon: The step's length.
        norm: `linf`, as published, or any other, where the noise has a random direction.
    """

    def __init__(self, epsilon: float = 128 / 255, norm: NormName = "l2") -> None:
        super().__init__(norm)
        check_sizes(epsilon=epsilon)
        self.epsilon = epsilon

    def with_steps(self, steps: int) -> Adversary:
        """It goes on as PGD. That projects, so its radius is longer to make up for it."""
        radius = _PGD_RADIUS * self.epsilon
        return self if steps == 1 else PGD(radius, steps, norm=self.norm, schedule="falling")

    @property
    def fixed_shapes(self) -> bool:
        return True

    def expected_passes(self, classes: int) -> float:
        return 2

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem, reach = self._problem(model, images, labels), 2 * self.epsilon
        noise = problem.norm.sample_inside(problem.room, reach)
        slope = cross_entropy_slope(problem.classes)
        return pgd_perturbation(problem, slope, noise, reach + self.epsilon, 1, self.epsilon)
