"""The first measurement of every evaluation: what the model makes of the clean images."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from sdf_at._core.records import joined
from sdf_at.evaluation.conditions import predict
from sdf_at.evaluation.distances import margin_normals
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.sanity import chance_warnings


@dataclass(frozen=True)
class Predictions:
    """`flat` counts the images at which the gradient is zero."""

    predicted: Tensor
    labels: Tensor
    flat: int


@dataclass
class CleanAccuracy(Measurement[Predictions]):
    classes: int

    title = "clean accuracy"
    passes = 3

    def measure(self, model: nn.Module, batch: Batch) -> Predictions:
        normals = margin_normals(model, batch.images, batch.labels)
        predicted = predict(model, batch.images, len(batch.images))
        return Predictions(predicted, batch.labels, int((~normals.any(1)).sum()))

    def summarize(self, outcomes: Sequence[Predictions]) -> Summary:
        found = joined(outcomes)
        count, correct = len(found.labels), int((found.predicted == found.labels).sum())
        warnings = chance_warnings(found.predicted, found.labels, self.classes)
        if found.flat:
            warnings.append(
                f"The gradient is zero at {found.flat} of {count} images: masked gradients. "
                "Gradient attacks will overstate this model's robustness."
            )
        metrics = [Metric.clean_accuracy(correct / count, count)]
        return Summary(metrics, warnings, {"predicted": found.predicted.tolist()})
