"""Measurements of a model's robustness, as plain functions."""

from sdf_at.evaluation._baselines import minimum_norm
from sdf_at.evaluation._curvature import Curvature, curvature
from sdf_at.evaluation._suites import robust_accuracy, robust_accuracy_sweep
from sdf_at.evaluation._verdict import Verdict

__all__ = [
    "Curvature",
    "Verdict",
    "curvature",
    "minimum_norm",
    "robust_accuracy",
    "robust_accuracy_sweep",
]
