"""Batched minimum-norm attacks. This package needs only torch."""

from sdf_at.attacks.family import deepfool, superdeepfool
from sdf_at.attacks.pgd import is_fooled_within as is_fooled_within, search_within as search_within
from sdf_at.attacks.result import AttackResult
from sdf_at.attacks.running import Runner as Runner
from sdf_at.attacks.steps.line_search import search_ray as search_ray
from sdf_at.attacks.steps.problem import Probe as Probe, Problem as Problem

__all__ = ["AttackResult", "deepfool", "superdeepfool"]
