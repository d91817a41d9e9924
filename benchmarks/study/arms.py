"""The adversaries that are compared. Each has one setting to tune: a radius, as a share of ε."""

from collections.abc import Callable

from sdf_at.training import DDN, PGD, Adversary, NoisyFGSM, OnePass, SuperDeepFool

EPSILONS = {"l2": 0.5, "linf": 8 / 255}
STRENGTHS = (0.6, 1.0, 1.5)
BASELINE = "PGD-10"

Arm = Callable[[str, float], Adversary]  # from the norm and the radius


def _sdf(budget: int | None) -> Arm:
    """An example at the boundary teaches less than one beyond it, so the overshoot grows too."""

    def adversary(norm: str, radius: float) -> Adversary:
        overshoot = 0.4 * radius / EPSILONS[norm]
        return SuperDeepFool(
            budget, norm=norm, cap=2 * radius, overshoot=overshoot, line_search=budget is None
        )

    return adversary


_ARMS: dict[str, Arm] = {
    "OnePass": lambda norm, radius: OnePass(0.5 * radius, norm, cap=1.5 * radius),
    "SDF, 3 passes": _sdf(3),
    "SDF, line search": _sdf(None),
    "N-FGSM": lambda norm, radius: NoisyFGSM(radius, norm),
    BASELINE: lambda norm, radius: PGD(radius, 10, radius / 4, norm),
    # The paper's 100 steps would leave a handful of updates.
    "DDN-20": lambda norm, radius: DDN(20, cap=2 * radius),
}


def names(norm: str) -> list[str]:
    return [name for name in _ARMS if norm == "l2" or not name.startswith("DDN")]


def adversary(name: str, norm: str, strength: float) -> Adversary:
    return _ARMS[name](norm, strength * EPSILONS[norm])
