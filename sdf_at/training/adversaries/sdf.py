"""SuperDeepFool as a training adversary."""

import copy

from torch import Tensor, nn

from sdf_at._core.norms import NormName
from sdf_at.attacks import Budgeted, choose_solver
from sdf_at.training.adversaries.base import Adversary

# The published algorithm compares every candidate class once, and then few of them.
_USUAL_OTHER_PASSES = 12
_CAP_OVER_RADIUS = 1.25


class SuperDeepFool(Adversary):
    """Moves each image across its nearest boundary. A misclassified image stays as it is.

    Args:
        budget: Gradient steps for each image, of budgeted SDF. None runs the published algorithm.
        iterations: Most rounds of the published algorithm.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`.
        cap: Longer perturbations are cut down to this norm.
        overshoot: Lengthen each perturbation by this fraction: more distance, less clean accuracy.
        line_search: Pull each example back onto the boundary. The paper's algorithm does not, and
            its examples lie at nearly twice the distance.
    """

    def __init__(
        self,
        budget: int | None = None,
        iterations: int = 6,
        norm: NormName = "l2",
        cap: float | None = 2.6,
        overshoot: float = 0.0,
        line_search: bool = False,
    ) -> None:
        super().__init__(norm, cap, overshoot)
        self.budget, self.iterations, self.line_search = budget, iterations, line_search
        self._solver = choose_solver(budget, iterations)

    @classmethod
    def lengths_for(cls, norm: NormName, radius: float | None) -> dict[str, float | None]:
        return {"cap": None if radius is None else _CAP_OVER_RADIUS * radius}

    def with_steps(self, steps: int) -> Adversary:
        if self.budget is None:
            return super().with_steps(steps)
        stronger = copy.copy(self)
        stronger.budget, stronger._solver = steps, choose_solver(steps, self.iterations)  # noqa: SLF001
        return self if steps == self.budget else stronger

    @property
    def fixed_shapes(self) -> bool:
        return self.budget is not None and not self.line_search

    def expected_passes(self, classes: int) -> float:
        if isinstance(self._solver, Budgeted):
            return 2 * self._solver.budget
        return min(classes - 1, self._solver.rivals) + _USUAL_OTHER_PASSES

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return self._solver.estimate(self._problem(model, images, labels), self.line_search)
