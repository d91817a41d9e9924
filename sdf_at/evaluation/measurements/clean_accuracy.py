"""The first measurement of every evaluation: the clean accuracy, and the checklist."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from sdf_at._core.records import joined
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.checklist import (
    Evidence,
    alarms,
    check_answers,
    check_channel_order,
    check_classes_covered,
    check_model,
)
from sdf_at.evaluation.diagnostics import examine_either
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.sanity import chance_warnings


@dataclass
class CleanAccuracy(Measurement[Evidence]):
    classes: int
    threat: ThreatModel

    title = "clean accuracy and checklist"
    passes = 8

    def measure(self, model: nn.Module, batch: Batch) -> Evidence:
        return examine_either(model, batch.surrogate, batch.images, batch.labels, self.threat)

    def summarize(self, outcomes: Sequence[Evidence]) -> Summary:
        found = joined(outcomes)
        count, correct = len(found.labels), int((found.predicted == found.labels).sum())
        order, covered = (
            check_channel_order(found),
            check_classes_covered(found.labels, self.classes),
        )
        checks = [check_answers(found), order, *check_model(found), covered]
        guess = [] if order.alarm else chance_warnings(found.predicted, found.labels, self.classes)
        return Summary(
            metrics=[Metric.clean_accuracy(correct / count, count)],
            warnings=alarms(checks) + guess,
            columns={"label": found.labels.tolist(), "predicted": found.predicted.tolist()},
            checks=checks,
        )
