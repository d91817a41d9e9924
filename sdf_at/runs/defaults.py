"""What `sdf-at evaluate` and `sdf_at.evaluate` do unless they are told otherwise."""

from typing import NamedTuple

from sdf_at._core.norms import L2, LInfinity


class EvaluationDefaults(NamedTuple):
    measure: tuple[str, ...] = ("minimum_norm", "robust_accuracy", "geometry", "curvature")
    norms: tuple[str, ...] = (L2.name, LInfinity.name)
    attacks: tuple[str, ...] = ("deepfool", "sdf-5", "sdf-20")
    suites: tuple[str, ...] = ("sdf", "auto")
    batch_size: int = 100


EVALUATION_DEFAULTS = EvaluationDefaults()
