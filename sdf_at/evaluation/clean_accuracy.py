"""The first measurement of every evaluation: the clean accuracy, and the checklist."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.checklist import (
    Evidence,
    alarms,
    check_answers,
    check_channel_order,
    check_classes_covered,
    model_checks,
)
from sdf_at.evaluation.diagnostics import examine
from sdf_at.evaluation.measurement import Batch, Measurement, Summary, joined
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.statistics import wilson_interval
from sdf_at.evaluation.surrogates import views_of

_LEAST_IMAGES = 10


@dataclass
class CleanAccuracy(Measurement[Evidence]):
    classes: int
    threat: ThreatModel

    title = "clean accuracy and checklist"
    passes = 8

    def measure(self, model: nn.Module, batch: Batch) -> Evidence:
        """If the model's own gradients fail a check, others that the attacks follow may pass."""
        for view in reversed(views_of(model, batch.surrogate, batch.images)):
            found = examine(view, batch.images, batch.labels, self.threat, batch.start)
            if not any(check.is_of_attacks and check.alarm for check in model_checks(found)):
                break
        return found

    def summarize(self, outcomes: Sequence[Evidence]) -> Summary:
        found = joined(outcomes)
        count, correct = len(found.labels), int((found.predicted == found.labels).sum())
        order, covered = (
            check_channel_order(found),
            check_classes_covered(found.labels, self.classes),
        )
        checks = [check_answers(found), order, *model_checks(found), covered]
        guess = [] if order.alarm else chance_warnings(found.predicted, found.labels, self.classes)
        return Summary(
            metrics=[Metric.clean_accuracy(correct / count, count)],
            warnings=alarms(checks) + guess,
            columns={"label": found.labels.tolist(), "predicted": found.predicted.tolist()},
            checks=checks,
        )


def chance_warnings(predicted: Tensor, labels: Tensor, classes: int) -> list[str]:
    """Warn if clean accuracy is near chance, and name the likelier cause."""
    count, correct = len(labels), int((predicted == labels).sum())
    near_chance = 1 / classes + min(0.1, 0.5 / classes + 0.02)
    if count < _LEAST_IMAGES or wilson_interval(correct, count)[0] > near_chance:
        return []
    if correct / count > (1 + 1 / classes) / 2:
        return []  # High, but on too few images to be sure of.
    causes = ["normalisation (give --mean and --std)", "class order (compare the labels' numbers)"]
    if _is_relabelled(predicted, labels):
        causes.reverse()
    return [
        f"Clean accuracy is {correct / count:.1%}, near chance ({1 / classes:.1%}). The likely "
        f"cause is {causes[0]}; otherwise {causes[1]}, or the wrong data."
    ]


def _is_relabelled(predicted: Tensor, labels: Tensor) -> bool:
    """Whether predictions sort the images well, only under other numbers."""
    groups = [labels[predicted == answer] for answer in predicted.unique()]
    agreeing = sum(int(torch.bincount(group).max()) for group in groups)
    return len(groups) > len(labels.unique()) / 2 and agreeing > 0.6 * len(labels)
