"""Callbacks that schedule and log `sdf_at.evaluation`, for any Trainer and LightningModule."""

from sdf_at.training.callbacks.autoattack import AutoAttackCallback
from sdf_at.training.callbacks.averaging import AverageWeights as AverageWeights
from sdf_at.training.callbacks.collapse import CollapseGuard as CollapseGuard
from sdf_at.training.callbacks.curvature import CurvatureCallback
from sdf_at.training.callbacks.divergence import StopOnDivergence as StopOnDivergence
from sdf_at.training.callbacks.measuring import (
    MeasuringCallback as MeasuringCallback,
    log_figures as log_figures,
)
from sdf_at.training.callbacks.minimum_norm import MinimumNormCallback
from sdf_at.training.callbacks.samples import Samples as Samples
from sdf_at.training.callbacks.seeding import (
    SeedEachEpoch as SeedEachEpoch,
    seed_generators as seed_generators,
)

__all__ = ["AutoAttackCallback", "CurvatureCallback", "MinimumNormCallback"]
