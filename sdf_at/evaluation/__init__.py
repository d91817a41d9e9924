"""Measurements of a model's robustness, as plain functions."""

from sdf_at.evaluation.autoattack import LIBRARY_NORMS as LIBRARY_NORMS
from sdf_at.evaluation.baselines import (
    find_attack as find_attack,
    minimum_norm,
    supports as supports,
)
from sdf_at.evaluation.conditions import (
    PRECISION as PRECISION,
    count_classes as count_classes,
    full_precision as full_precision,
    measuring as measuring,
    predict as predict,
)
from sdf_at.evaluation.distances import (
    accuracy_beyond as accuracy_beyond,
    accuracy_curve as accuracy_curve,
    margin_normals as margin_normals,
    summarize_distances as summarize_distances,
)
from sdf_at.evaluation.effort import (
    CURVATURE_PASSES as CURVATURE_PASSES,
    attack_passes as attack_passes,
    suite_passes as suite_passes,
)
from sdf_at.evaluation.epsilons import (
    PAPER_EPSILONS as PAPER_EPSILONS,
    USUAL_EPSILON as USUAL_EPSILON,
    format_radius as format_radius,
    radius_key as radius_key,
)
from sdf_at.evaluation.geometry import (
    GAMMAS as GAMMAS,
    cosine_with_normal as cosine_with_normal,
    fooled_when_scaled as fooled_when_scaled,
)
from sdf_at.evaluation.loss_curvature import Curvature, curvature
from sdf_at.evaluation.own_attacks import attack_name as attack_name
from sdf_at.evaluation.records import (
    BEST as BEST,
    RESULTS_FORMAT as RESULTS_FORMAT,
    Accuracy as Accuracy,
    DataRecord as DataRecord,
    Distances as Distances,
    Environment as Environment,
    Evaluation as Evaluation,
    GalleryItem as GalleryItem,
    Geometry as Geometry,
    ModelRecord as ModelRecord,
    Number as Number,
    Provenance as Provenance,
    Results as Results,
    RobustAccuracy as RobustAccuracy,
    Spread as Spread,
)
from sdf_at.evaluation.sanity import chance_warnings as chance_warnings
from sdf_at.evaluation.statistics import median as median, wilson_interval as wilson_interval
from sdf_at.evaluation.suites import (
    Suite as Suite,
    check_suite as check_suite,
    robust_accuracy,
    robust_accuracy_sweep,
)
from sdf_at.evaluation.verdict import Verdict, square_warnings as square_warnings

__all__ = [
    "Curvature",
    "Verdict",
    "curvature",
    "minimum_norm",
    "robust_accuracy",
    "robust_accuracy_sweep",
]
