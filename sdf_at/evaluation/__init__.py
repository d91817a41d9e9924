"""Measurements of a model's robustness, as plain functions."""

from sdf_at.evaluation.baselines import (
    find_attack as find_attack,
    supports as supports,
)
from sdf_at.evaluation.checklist import (
    Check as Check,
    check_unchanged as check_unchanged,
    whole_checklist as whole_checklist,
)
from sdf_at.evaluation.clean_accuracy import (
    CleanAccuracy as CleanAccuracy,
    chance_warnings as chance_warnings,
)
from sdf_at.evaluation.conditions import (
    PRECISION as PRECISION,
    count_classes as count_classes,
    full_precision as full_precision,
    is_out_of_memory as is_out_of_memory,
    measuring as measuring,
    monitoring as monitoring,
    predict as predict,
    show_warnings as show_warnings,
    tf32 as tf32,
    within_memory as within_memory,
)
from sdf_at.evaluation.corruptions import (
    CORRUPTION_ACCURACY as CORRUPTION_ACCURACY,
    CorruptionAccuracy as CorruptionAccuracy,
)
from sdf_at.evaluation.distances import (
    MinimumNorm as MinimumNorm,
    accuracy_curve as accuracy_curve,
    minimum_norm,
)
from sdf_at.evaluation.loss_curvature import Curvature, LossCurvature as LossCurvature, curvature
from sdf_at.evaluation.measurement import (
    Batch as Batch,
    Measurement as Measurement,
    Summary as Summary,
    measurement_named as measurement_named,
)
from sdf_at.evaluation.metrics import (
    CURVATURE_LABELS as CURVATURE_LABELS,
    UNION as UNION,
    Kind as Kind,
    Metric as Metric,
)
from sdf_at.evaluation.outcomes import (
    Attacked as Attacked,
    Evaluation as Evaluation,
    GalleryItem as GalleryItem,
)
from sdf_at.evaluation.own_attacks import (
    GivenSuite as GivenSuite,
    SuitePlan as SuitePlan,
    attack_name as attack_name,
)
from sdf_at.evaluation.records import (
    BEST as BEST,
    RESULTS_FORMAT as RESULTS_FORMAT,
    Accuracy as Accuracy,
    DataRecord as DataRecord,
    Distances as Distances,
    Entry as Entry,
    Environment as Environment,
    ModelRecord as ModelRecord,
    Provenance as Provenance,
    Radius as Radius,
    Results as Results,
    RobustAccuracy as RobustAccuracy,
    RobustByClass as RobustByClass,
    Status as Status,
    UnionAccuracy as UnionAccuracy,
    class_counts as class_counts,
)
from sdf_at.evaluation.statistics import wilson_interval as wilson_interval
from sdf_at.evaluation.status import (
    IMAGES_TO_PUBLISH as IMAGES_TO_PUBLISH,
    LEAST_OF_A_WHOLE_SPLIT as LEAST_OF_A_WHOLE_SPLIT,
    has_enough_images as has_enough_images,
    is_fully_attacked as is_fully_attacked,
    status_of as status_of,
    unions_of as unions_of,
    worst_case_status as worst_case_status,
)
from sdf_at.evaluation.suite_accuracy import SuiteAccuracy as SuiteAccuracy
from sdf_at.evaluation.suites import (
    Suite as Suite,
    check_suite as check_suite,
    robust_accuracy,
    robust_accuracy_sweep,
)
from sdf_at.evaluation.surrogates import (
    STRAIGHT_THROUGH_NOTE as STRAIGHT_THROUGH_NOTE,
    SURROGATE_NOTE as SURROGATE_NOTE,
    check_attackable as check_attackable,
    guided as guided,
)
from sdf_at.evaluation.validation import (
    QuickRobustness as QuickRobustness,
    QuickUnion as QuickUnion,
)
from sdf_at.evaluation.verdict import Verdict

__all__ = [
    "Curvature",
    "Verdict",
    "curvature",
    "minimum_norm",
    "robust_accuracy",
    "robust_accuracy_sweep",
]
