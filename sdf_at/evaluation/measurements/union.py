"""Several threat models at once. An image survives their union only if it survives them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import nn

from sdf_at._core.threat import ThreatModel, describe_union
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.measurements.validation import QuickRobustness, Validated
from sdf_at.evaluation.metrics import UNION, Kind, Metric


@dataclass
class QuickUnion(Measurement[list[Validated]]):
    """The metrics of all `parts`, and those of the union of the parts in these `norms`."""

    parts: list[QuickRobustness]
    norms: list[str]

    @property
    def title(self) -> str:
        return ", ".join(part.title for part in self.parts)

    @property
    def key_prefix(self) -> str:
        return self.parts[0].key_prefix

    @property
    def passes(self) -> float:
        return sum(part.passes for part in self.parts)

    @property
    def threats(self) -> list[ThreatModel]:
        return [part.threat for part in self.parts if part.threat.norm in self.norms]

    @property
    def curves(self) -> Mapping[str, str]:
        others = (part.threat for part in self.parts[1:])
        labels = {one.norm: f"Robust at {one}" for one in others} | {UNION: "Robust in the union"}
        return {f"{group}/robust_accuracy": f"{text}, estimated" for group, text in labels.items()}

    def measure(self, model: nn.Module, batch: Batch) -> list[Validated]:
        return [part.measure(model, batch) for part in self.parts]

    def summarize(self, outcomes: Sequence[list[Validated]]) -> Summary:
        by_part = list(zip(self.parts, zip(*outcomes, strict=True), strict=True))
        summaries = [part.summarize(own) for part, own in by_part]
        joined = [own for part, own in by_part if part.threat.norm in self.norms]
        robust, confirmed = (
            torch.stack([torch.cat([getattr(one, name) for one in own]) for own in joined]).all(0)
            for name in ("robust", "confirmed")
        )
        name, attack = describe_union(self.threats), self.parts[0].attacks
        details = {"confirmed_accuracy": int(confirmed.sum()) / len(robust), "samples": len(robust)}
        return replace(
            summaries[0],
            metrics=[
                Metric.union(f"{UNION}/robust_accuracy", robust, name, attack),
                *(Metric(f"{UNION}/{k}", "", v, kind=Kind.DETAIL) for k, v in details.items()),
                *(metric for one in summaries for metric in one.metrics),
            ],
            warnings=[text for one in summaries for text in one.warnings],
            minimum_norm=[row for one in summaries for row in one.minimum_norm],
            robust_accuracy=[row for one in summaries for row in one.robust_accuracy],
            columns={k: v for one in summaries for k, v in one.columns.items()},
            distance_bounds={k: v for one in summaries for k, v in one.distance_bounds.items()},
        )
