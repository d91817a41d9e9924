"""Callbacks that schedule and log `sdf_at.evaluation`, for any Trainer and LightningModule."""

from sdf_at.training.callbacks._autoattack import AutoAttackCallback
from sdf_at.training.callbacks._curvature import CurvatureCallback
from sdf_at.training.callbacks._minimum_norm import MinimumNormCallback

__all__ = ["AutoAttackCallback", "CurvatureCallback", "MinimumNormCallback"]
