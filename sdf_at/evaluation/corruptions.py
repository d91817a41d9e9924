"""Accuracy under common corruptions (Hendrycks and Dietterich, 2019), as a measurement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.code_fingerprint import package_fingerprint
from sdf_at._core.records import sha256_of
from sdf_at.data import ImageSet, Layout
from sdf_at.evaluation.conditions import predict
from sdf_at.evaluation.measurement import Batch, Measurement, Summary
from sdf_at.evaluation.metrics import Kind, Metric

CORRUPTION_ACCURACY = "corruptions/mean"


@dataclass
class CorruptionAccuracy(Measurement[Tensor]):
    """`sets` has each kind's images at each severity, as many in each as there are clean ones.

    An outcome counts the right answers, by kind and severity.
    """

    sets: Mapping[str, Sequence[ImageSet]]

    title = "common corruptions"
    key_prefix = "corruptions/"

    @property
    def passes(self) -> float:
        return sum(map(len, self.sets.values()))

    def identity(self) -> list[Any]:
        return [self._digest, package_fingerprint()]

    @cached_property
    def _digest(self) -> str:
        every = [images for severities in self.sets.values() for images in severities]
        as_stored = (replace(images, layout=Layout()) for images in every)
        pixels = sha256_of(chunk for images in as_stored for _, chunk in images.scan())
        return pixels + sha256_of(images.labels[images.rows] for images in every)

    def measure(self, model: nn.Module, batch: Batch) -> Tensor:
        places = batch.start + torch.arange(len(batch.labels))

        def right(images: ImageSet) -> int:
            pixels, labels = images.batch(places)
            return int((predict(model, pixels.contiguous(), len(places)) == labels).sum())

        return torch.tensor([list(map(right, severities)) for severities in self.sets.values()])

    def summarize(self, outcomes: Sequence[Tensor]) -> Summary:
        right, count = torch.stack(list(outcomes)).sum(0), len(next(iter(self.sets.values()))[0])

        def metric(key: str, label: str, part: Tensor, kind: Kind = Kind.DETAIL) -> Metric:
            return Metric(key, label, int(part.sum()) / (count * part.numel()), True, kind)

        metrics = [metric(CORRUPTION_ACCURACY, "Accuracy under corruptions", right, Kind.OTHER)]
        for name, row in zip(self.sets, right, strict=True):
            key = self.key_prefix + name
            metrics.append(metric(key, f"Under {name.replace('_', ' ')}", row))
            metrics += [metric(f"{key}/{n}", "", one) for n, one in enumerate(row, start=1)]
        return Summary(metrics)
