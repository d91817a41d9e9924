"""Adversarial training on Lightning."""

from sdf_at.training.adversaries.base import LENGTHS as LENGTHS, Adversary
from sdf_at.training.adversaries.ddn import DDN
from sdf_at.training.adversaries.noisy_fgsm import NoisyFGSM
from sdf_at.training.adversaries.one_pass import OnePass
from sdf_at.training.adversaries.pgd import PGD
from sdf_at.training.adversaries.sdf import SuperDeepFool
from sdf_at.training.module import NEVER_ATTACKED as NEVER_ATTACKED, AdversarialTraining
from sdf_at.training.monitors import callbacks_of as callbacks_of
from sdf_at.training.muon import Muon
from sdf_at.training.objectives.base import Objective
from sdf_at.training.objectives.cross_entropy import CrossEntropy
from sdf_at.training.objectives.hat import Hat
from sdf_at.training.objectives.mart import Mart
from sdf_at.training.objectives.trades import Trades
from sdf_at.training.optimizers import SHARED_DEFAULTS as SHARED_DEFAULTS
from sdf_at.training.phase import Phase
from sdf_at.training.sync_batch_norm import BatchNormSync as BatchNormSync
from sdf_at.training.threats import training_threats as training_threats

__all__ = [
    "DDN",
    "PGD",
    "AdversarialTraining",
    "Adversary",
    "CrossEntropy",
    "Hat",
    "Mart",
    "Muon",
    "NoisyFGSM",
    "Objective",
    "OnePass",
    "Phase",
    "SuperDeepFool",
    "Trades",
]
