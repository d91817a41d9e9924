"""Batched minimum-norm attacks. This package needs only torch."""

from sdf_at.attacks._family import deepfool, superdeepfool
from sdf_at.attacks._result import AttackResult

__all__ = ["AttackResult", "deepfool", "superdeepfool"]
