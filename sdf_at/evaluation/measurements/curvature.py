"""The loss's curvature, as a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.records import joined
from sdf_at.evaluation.loss_curvature import Curvature, curvature
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.records import Spread
from sdf_at.evaluation.statistics import median


@dataclass
class LossCurvature(Measurement[Curvature]):
    batch_size: int
    domain: Domain = PIXELS

    title = "curvature"
    passes = 30

    def measure(self, model: nn.Module, batch: Batch) -> Curvature:
        return curvature(
            model, batch.images, batch.labels, batch_size=self.batch_size, bounds=self.domain.bounds
        )

    def summarize(self, outcomes: Sequence[Curvature]) -> Summary:
        summary = Summary([])
        for name, values in vars(joined(outcomes)).items():
            spread = Spread(float(values.mean()), float(values.std(correction=0)), median(values))
            summary.curvature[name], summary.columns[name] = spread, values.tolist()
            summary.metrics += [
                spread.metric(name),
                Metric(f"curvature/{name}_std", "", spread.std),
            ]
        return summary
