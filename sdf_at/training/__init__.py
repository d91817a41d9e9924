"""Adversarial training on Lightning."""

from sdf_at.training._adversary import Adversary
from sdf_at.training._ddn_adversary import DDN
from sdf_at.training._module import AdversarialTraining
from sdf_at.training._objectives import CrossEntropy, Hat, Mart, Objective, Trades
from sdf_at.training._pgd_adversary import PGD
from sdf_at.training._phase import Phase
from sdf_at.training._sdf_adversary import SuperDeepFool

__all__ = [
    "DDN",
    "PGD",
    "AdversarialTraining",
    "Adversary",
    "CrossEntropy",
    "Hat",
    "Mart",
    "Objective",
    "Phase",
    "SuperDeepFool",
    "Trades",
]
