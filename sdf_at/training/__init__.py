"""Adversarial training on Lightning."""

from sdf_at.training.adversaries import APGD, DDN, PGD, Adversary, NoisyFGSM, OnePass, SuperDeepFool
from sdf_at.training.module import AdversarialTraining
from sdf_at.training.muon import Muon
from sdf_at.training.objectives import CrossEntropy, Hat, Mart, Mma, Objective, Trades
from sdf_at.training.schedule import Phase

__all__ = [
    "APGD",
    "DDN",
    "PGD",
    "AdversarialTraining",
    "Adversary",
    "CrossEntropy",
    "Hat",
    "Mart",
    "Mma",
    "Muon",
    "NoisyFGSM",
    "Objective",
    "OnePass",
    "Phase",
    "SuperDeepFool",
    "Trades",
]
