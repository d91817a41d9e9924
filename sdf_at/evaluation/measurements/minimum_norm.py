"""A minimum-norm attack's distances, as a measurement."""

import pkgutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from sdf_at._core.code_fingerprint import code_fingerprint
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.norms import NormName
from sdf_at._core.records import joined
from sdf_at.evaluation.baselines import attack_passes, minimum_norm
from sdf_at.evaluation.conditions import predict
from sdf_at.evaluation.distances import accuracy_curve, summarize_distances
from sdf_at.evaluation.geometry import GAMMAS, cosine_with_normal, fooled_when_scaled
from sdf_at.evaluation.measurements.base import Batch, Measurement, Summary
from sdf_at.evaluation.records import Attacked, Distances, Geometry, Shown

_COSINE_BINS = 40


@dataclass
class MinimumNorm(Measurement[Attacked]):
    """`function` is the attack itself, where it came from Python and `attack` only names it."""

    attack: str
    norm: NormName
    geometry: bool = False
    keeps_examples: bool = False
    seed: int = 0
    function: Callable[..., Any] | None = None
    domain: Domain = PIXELS

    @property
    def title(self) -> str:
        return f"{self.attack} in {self.norm}"

    @property
    def key_prefix(self) -> str:
        return f"{self.norm}/"

    @property
    def passes(self) -> float:
        return attack_passes(self.attack)

    def identity(self) -> list[Any]:
        is_imported = self.function is None and ":" in self.attack
        imported = pkgutil.resolve_name(self.attack) if is_imported else None
        return [*super().identity(), code_fingerprint(imported)]

    def measure(self, model: nn.Module, batch: Batch) -> Attacked:
        images, labels, start = batch.images, batch.labels, time.perf_counter()
        result = minimum_norm(
            model, images, labels, attack=self.function or self.attack, norm=self.norm,
            seed=self.seed, batch_size=len(images), surrogate=batch.surrogate,
            bounds=self.domain.bounds, mask=self.domain.mask,
        )  # fmt: skip
        seconds, examples = time.perf_counter() - start, result.adversarial
        found = Attacked(
            result.distance, result.forwards, result.backwards, seconds, result.settled
        )
        if self.geometry:
            found = replace(
                found,
                cosine=cosine_with_normal(model, images, labels, examples, self.domain),
                fooled_when_scaled=fooled_when_scaled(model, images, labels, examples),
            )
        if batch.is_first:
            answers = predict(model, examples, len(images))
            found = replace(found, shown=Shown(images, examples, labels, answers, result.distance))
        return replace(found, adversarial=examples) if self.keeps_examples else found

    def summarize(self, outcomes: Sequence[Attacked]) -> Summary:
        found, key = joined(outcomes), f"{self.norm}/{self.attack}"
        statistics = vars(summarize_distances(found.distance, found.forwards, found.backwards))
        warnings = [f"{self.title}: {text}" for text in statistics.pop("warnings")]
        row = Distances(
            attack=self.attack,
            norm=self.norm,
            **statistics,
            seconds=found.seconds,
            curve=accuracy_curve(found.distance),
            geometry=_geometry(found),
        )
        columns = {key: found.distance, f"{key}/cosine": found.cosine}
        return Summary(
            metrics=[row.metric()],
            warnings=warnings,
            columns={name: one.tolist() for name, one in columns.items() if one is not None},
            examples={} if found.adversarial is None else {key: found.adversarial},
            distance_bounds={self.norm: found.distance},
            attacked=found,
            minimum_norm=[row],
        )


def _geometry(found: Attacked) -> Geometry | None:
    if found.cosine is None or found.fooled_when_scaled is None:
        return None
    attacked = found.distance > 0
    cosine = found.cosine[attacked & found.distance.isfinite()].clamp(-1, 1)
    rates = found.fooled_when_scaled[attacked].double().mean(0).tolist()
    return Geometry(
        gamma_curve=list(zip(GAMMAS, rates, strict=True)),
        cosine_histogram=cosine.histc(_COSINE_BINS, -1, 1).int().tolist(),
        mean_cosine=float(cosine.mean()),
    )
