"""Batched minimum-norm attacks. This package needs only torch."""

from sdf_at.attacks.budgeted import Budgeted as Budgeted
from sdf_at.attacks.ddn import ddn_perturbation as ddn_perturbation
from sdf_at.attacks.family import choose_solver as choose_solver, deepfool, superdeepfool
from sdf_at.attacks.pgd import (
    falling_pgd as falling_pgd,
    is_fooled_within as is_fooled_within,
    pgd_perturbation as pgd_perturbation,
    search_within as search_within,
)
from sdf_at.attacks.result import AttackResult
from sdf_at.attacks.running import Runner as Runner
from sdf_at.attacks.steps.ascent import (
    cross_entropy_slope as cross_entropy_slope,
    divergence_slope as divergence_slope,
)
from sdf_at.attacks.steps.line_search import search_ray as search_ray
from sdf_at.attacks.steps.problem import Probe as Probe, Problem as Problem

__all__ = ["AttackResult", "deepfool", "superdeepfool"]
