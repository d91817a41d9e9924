"""DDN as a training adversary."""

from torch import Tensor, nn

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS, NormName, SparseNorm
from sdf_at.attacks import ddn_perturbation
from sdf_at.training.adversaries.base import Adversary


class DDN(Adversary):
    """The minimum-norm adversary of Rony et al. (2019).

    Args:
        steps: Number of gradient steps.
        cap: Longer perturbations are cut down to this norm.
        norm: `l2`, as published, or `linf`, where it steps along the gradient's sign.
    """

    def __init__(self, steps: int = 100, cap: float | None = 1.0, norm: NormName = "l2") -> None:
        super().__init__(norm, cap)
        check_counts(steps=steps)
        if isinstance(NORMS[norm], SparseNorm):
            raise InputError(f"DDN has no {norm} form. Use SuperDeepFool or PGD.")
        self.steps = steps

    @property
    def fixed_shapes(self) -> bool:
        return True

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return ddn_perturbation(self._problem(model, images, labels), self.steps)
