"""The other libraries' attacks, with no rounding to 8 bits, so that all search the same space."""

from functools import partial

import torch
from adv_lib import attacks
from adv_lib.attacks.auto_pgd import minimal_apgd

from benchmarks.referee import Attack

deepfool: Attack = attacks.df
sdf: Attack = attacks.sdf

# The primal-dual attacks and APGD need to be told the scale of a perturbation.
_PRIMAL_RATE = {"mnist": 0.1, "cifar10": 0.02}
_FIRST_RADIUS = {"mnist": {"l2": 3.0, "linf": 0.3}, "cifar10": {"l2": 2.0, "linf": 0.05}}
_APGD_RADII = 10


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


def pdgd(steps: int, dataset: str) -> Attack:
    # From the default dual ratio, 100 steps end several times too far out.
    return partial(
        attacks.pdgd, num_steps=steps, dual_ratio_init=1.0, primal_lr=_PRIMAL_RATE[dataset]
    )


def pdpgd(steps: int, dataset: str) -> Attack:
    """In l-infinity. A shorter run needs a faster dual."""
    rates = {"dual_lr": 100 / steps, "primal_lr": _PRIMAL_RATE[dataset]}
    return partial(attacks.pdpgd, norm=torch.inf, num_steps=steps, **rates)


def apgd(steps: int, dataset: str, norm: str) -> Attack:
    """APGD needs a radius, so the steps are shared among the rounds of a bisection on it."""
    return partial(
        minimal_apgd,
        norm=2 if norm == "l2" else torch.inf,
        max_eps=_FIRST_RADIUS[dataset][norm],
        binary_search_steps=_APGD_RADII,
        n_iter=steps // _APGD_RADII,
    )


def minimum_norm_attacks(steps: int, dataset: str, norm: str) -> dict[str, Attack]:
    """Every peer that works in the norm, by name."""
    if norm == "l2":
        own = {"ddn": ddn(steps), "alma": alma(steps), "pdgd": pdgd(steps, dataset)}
    else:
        own = {"pdpgd": pdpgd(steps, dataset)}
    return {**own, "fmn": fmn(steps, norm), "apgd": apgd(steps, dataset, norm)}


def sparse_attacks(steps: int, dataset: str, norm: str) -> dict[str, Attack]:
    """The peers in l1 or l0, with the step sizes that did best on training images.

    adv-lib's defaults leave PDPGD up to twenty times too far out on MNIST. In l0 it was at least
    three times too far at every setting, and is left out.
    """
    is_mnist = dataset == "mnist"
    if norm == "l0":
        rates = {"α_init": 3.0, "γ_init": 0.3} if is_mnist else {"α_init": 10.0}
        return {
            "sigma-zero": partial(attacks.sigma_zero, num_steps=steps),
            "fmn": partial(attacks.fmn, norm=0, steps=steps, **rates),
        }
    primal_dual = partial(attacks.pdpgd, norm=1, num_steps=steps)
    other_rates = {"primal_lr": 2.0, "dual_lr": 0.3} if is_mnist else {}
    lagrangian = {"init_lr_distance": 5.0 if is_mnist else 0.5, "α": 0.5 if steps <= 100 else 0.9}
    return {
        "pdpgd": partial(primal_dual, **other_rates),
        "pdpgd-1": partial(primal_dual, primal_lr=1.0, dual_ratio_init=0.1),
        "alma": partial(attacks.alma, distance="l1", num_steps=steps, **lagrangian),
        "fmn": partial(attacks.fmn, norm=1, steps=steps),
    }
