"""Callbacks that schedule and log `sdf_at.evaluation`, for any Trainer and LightningModule."""

from sdf_at.training.callbacks.averaging import AverageWeights as AverageWeights
from sdf_at.training.callbacks.collapse import CollapseGuard as CollapseGuard
from sdf_at.training.callbacks.divergence import StopOnDivergence as StopOnDivergence
from sdf_at.training.callbacks.measuring import MeasuringCallback as MeasuringCallback
from sdf_at.training.callbacks.samples import Samples as Samples
from sdf_at.training.callbacks.seeding import (
    SeedEachEpoch as SeedEachEpoch,
    seed_generators as seed_generators,
)
from sdf_at.training.callbacks.standard import (
    AutoAttackCallback,
    CurvatureCallback,
    MinimumNormCallback,
)

__all__ = ["AutoAttackCallback", "CurvatureCallback", "MinimumNormCallback"]
