"""How far a robust accuracy can be relied on, worked out from the evidence in the results."""

from collections.abc import Sequence

from sdf_at.evaluation.autoattack import APGD_CE, STANDARD
from sdf_at.evaluation.metrics import in_all
from sdf_at.evaluation.records import (
    Accuracy,
    Radius,
    Results,
    RobustAccuracy,
    Status,
    UnionAccuracy,
)
from sdf_at.evaluation.suites import SUITES

IMAGES_TO_PUBLISH = 1000
LEAST_OF_A_WHOLE_SPLIT = 200


def status_of(row: RobustAccuracy, results: Results) -> Status:
    is_beaten = row.worst_case.correct < row.correct
    return Status.TOO_HIGH if is_beaten else worst_case_status(row, results)


def worst_case_status(row: RobustAccuracy, results: Results) -> Status:
    """That of the figure which also counts what the evaluation's other attacks broke."""
    failed = (check for check in results.checks if check.passed is False)
    if not results.checks or any(not (check.is_of_attacks and _is_exact(row)) for check in failed):
        return Status.ESTIMATE
    if is_fully_attacked(row):
        return Status.PUBLISH if has_enough_images(row, results) else Status.CHECKED
    suite = SUITES.get(row.built_in or row.suite_name)
    is_thorough = suite is not None and suite.is_thorough and APGD_CE.label not in row.skipped
    return Status.CHECKED if is_thorough else Status.ESTIMATE


def unions_of(threats: Sequence[Radius], results: Results) -> list[UnionAccuracy]:
    """One for each suite that has run at every one of the threat models."""
    by_suite: dict[str, list[RobustAccuracy]] = {}
    for row in results.robust_accuracy:
        if row.radius in threats:
            by_suite.setdefault(row.suite_name, []).append(row)
    return [
        UnionAccuracy(
            **vars(Accuracy.of(in_all([row.worst_case.outcomes or "" for row in rows]))),
            suite=max((row.suite for row in rows), key=len),  # Reduced, if any part is.
            threat_models=list(threats),
            status=min((worst_case_status(row, results) for row in rows), key=list(Status).index),
        )
        for rows in by_suite.values()
        if len(rows) == len(threats)
    ]


def is_fully_attacked(row: RobustAccuracy) -> bool:
    """Whether each surviving image met all of the standard AutoAttack at this very radius."""
    counts = (row.survivors_attacked.get(member.label, 0) for member in STANDARD)
    return _is_exact(row) or all(count == row.correct for count in counts)


def has_enough_images(row: Accuracy, results: Results) -> bool:
    is_whole = row.samples == results.data.available
    return row.samples >= IMAGES_TO_PUBLISH or (is_whole and row.samples >= LEAST_OF_A_WHOLE_SPLIT)


def _is_exact(row: RobustAccuracy) -> bool:
    """No attack could lower it."""
    return not (row.worst_case.correct and row.epsilon)
