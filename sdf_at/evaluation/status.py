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
_LEAST_OF_A_WHOLE_SPLIT = 200


def status_of(row: RobustAccuracy, results: Results) -> Status:
    is_beaten = row.worst_case.correct < row.correct
    return Status.TOO_HIGH if is_beaten else worst_case_status(row, results)


def worst_case_status(row: RobustAccuracy, results: Results) -> Status:
    """That of the figure which also counts what the evaluation's other attacks broke."""
    failed = (check for check in results.checks if check.passed is False)
    if any(not (check.is_of_attacks and _is_exact(row)) for check in failed):
        return Status.ESTIMATE
    if is_fully_attacked(row):
        return Status.PUBLISH if has_enough_images(results) else Status.CHECKED
    suite = SUITES.get(row.built_in or row.suite_name)
    is_thorough = suite is not None and suite.is_thorough and APGD_CE.label not in row.skipped
    return Status.CHECKED if is_thorough else Status.ESTIMATE


def unions_of(threats: Sequence[Radius], results: Results) -> list[UnionAccuracy]:
    """One for each suite, all of which have run at every one of the threat models."""
    by_suite: dict[str, list[RobustAccuracy]] = {}
    for row in results.robust_accuracy:
        if Radius(row.norm, row.epsilon) in threats:
            by_suite.setdefault(row.suite_name, []).append(row)
    return [
        UnionAccuracy(
            **vars(Accuracy.of(in_all([row.worst_case.outcomes or "" for row in rows]))),
            suite=max((row.suite for row in rows), key=len),  # Reduced, if any part is.
            threat_models=list(threats),
            status=min((worst_case_status(row, results) for row in rows), key=list(Status).index),
        )
        for rows in by_suite.values()
    ]


def is_fully_attacked(row: RobustAccuracy) -> bool:
    """Whether each surviving image met all of the standard AutoAttack at this very radius."""
    counts = (row.survivors_attacked.get(member.label, 0) for member in STANDARD)
    return _is_exact(row) or all(count == row.correct for count in counts)


def has_enough_images(results: Results) -> bool:
    """A split that ran out before the number that was asked for has been measured whole."""
    count = results.clean.samples
    is_whole = count < results.settings.get("samples", 0)
    return count >= (_LEAST_OF_A_WHOLE_SPLIT if is_whole else IMAGES_TO_PUBLISH)


def _is_exact(row: RobustAccuracy) -> bool:
    """No attack could lower it."""
    return not (row.worst_case.correct and row.epsilon)
