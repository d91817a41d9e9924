"""A minimum-norm attack's distances. Sums are taken on the CPU, as MPS has no float64."""

import pkgutil
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_counts
from sdf_at._core.code_fingerprint import code_fingerprint
from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.model_access import Averaged, Model, frozen, traits_of
from sdf_at._core.model_check import check_model
from sdf_at._core.norms import NormName
from sdf_at.attacks import AttackResult
from sdf_at.evaluation.baselines import attack_passes, find_attack
from sdf_at.evaluation.conditions import (
    averaged,
    checked_inputs,
    measuring,
    predict,
    searches_in_tf32,
    show_warnings,
    tf32,
    within_memory,
)
from sdf_at.evaluation.geometry import cosine_with_normal, fooled_when_scaled, geometry_of
from sdf_at.evaluation.measurement import Batch, Measurement, Summary, joined
from sdf_at.evaluation.outcomes import Attacked, Shown
from sdf_at.evaluation.records import Distances
from sdf_at.evaluation.statistics import median, median_interval
from sdf_at.evaluation.surrogates import notes_on, views_of

_CURVE_POINTS = 100


def minimum_norm(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    attack: str | Callable[..., Any] = "sdf-20",
    norm: NormName = "l2",
    seed: int = 0,
    batch_size: int = 128,
    surrogate: Model | None = None,
    bounds: Bounds = PIXEL_BOUNDS,
    mask: Tensor | None = None,
) -> AttackResult:
    """Run a minimum-norm attack. All end with the same line search, and are judged in float32.

    Args:
        model: Maps pixels in [0, 1] to logits.
        images: Shape (B, ...).
        labels: Shape (B,). By default, the model's own predictions.
        attack: `sdf` or `deepfool`, published or, as in `sdf-20`, with a budget; `ddn`, `fmn`,
            `fab`, `cw`, `alma`, `pdpgd` or `sigma-zero`; or a function, or its name as
            `package.module:function`. It is called with the model, images, labels and, if it
            takes one, `norm`, and returns examples.
        norm: As in `superdeepfool`. A baseline that lacks the norm is refused.
        seed: For attacks that draw random numbers.
        batch_size: Most images that go through the model at once.
        surrogate: The attack runs again with this model's gradients, and the nearer example wins.
        bounds: As in `ThreatModel`. Other libraries' attacks take only [0, 1], and no mask.
        mask: Likewise.
    """
    domain = Domain(bounds, mask)
    run = find_attack(attack, norm, domain)
    check_counts(batch_size=batch_size)
    with measuring(model, seed), frozen(surrogate):
        if searches_in_tf32(model, images):  # Judging examples takes labels and a checked model.
            is_new = traits_of(model) is None
            model, images, labels = checked_inputs(model, images, labels, domain, batch_size)
            show_warnings(model.traits.notes if is_new else [])
        search = partial(nearest_of, run, images=images, labels=labels, batch_size=batch_size)
        if surrogate is not None or traits_of(model):
            return search(views_of(model, surrogate, images))
        result = search([model])
        # Checking the model for hidden gradients takes passes, which one that is fooled is spared.
        if 2 * int((~result.success).sum()) > int((result.distance > 0).sum()):
            views = views_of(model, None, images)
            if notes_on(views):
                return _nearer(result, search(views[:1]))
    return result


def nearest_of(
    attack: Callable[..., AttackResult],
    views: Sequence[Model],
    images: Tensor,
    labels: Tensor | None,
    batch_size: int,
) -> AttackResult:
    """Each image's nearest example on any view of a model. Call it while `measuring`."""
    results = []
    for view in views:
        search = partial(_search, attack, view, images, labels)
        results.append(within_memory(search, batch_size))
    return reduce(_nearer, results)


def _search(
    attack: Callable[..., AttackResult],
    model: Model,
    images: Tensor,
    labels: Tensor | None,
    batch_size: int,
) -> AttackResult:
    is_fast = searches_in_tf32(model, images)
    model, batch_size = averaged(model, batch_size)
    with tf32(True) if is_fast else nullcontext():
        result = attack(model, images, labels, batch_size=batch_size)
    if is_fast and labels is not None:
        refuted = result.success & (predict(model, result.adversarial, batch_size) == labels)
        if refuted.any():
            again = attack(model, images[refuted], labels[refuted], batch_size=batch_size)
            again.forwards.add_(result.forwards[refuted])
            again.backwards.add_(result.backwards[refuted])
            for name, values in vars(again).items():
                getattr(result, name)[refuted] = values
    draws = model.draws if isinstance(model, Averaged) else 1
    return replace(result, forwards=draws * result.forwards, backwards=draws * result.backwards)


def _nearer(one: AttackResult, other: AttackResult) -> AttackResult:
    """Each image's nearer example, at the cost of both."""
    wins = other.distance < one.distance
    examples = one.adversarial.clone()
    examples[wins] = other.adversarial[wins]
    return AttackResult(
        adversarial=examples,
        success=one.success | other.success,
        distance=other.distance.where(wins, one.distance),
        forwards=one.forwards + other.forwards,
        backwards=one.backwards + other.backwards,
        settled=other.settled.where(wins, one.settled),
    )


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
        if self.geometry and not check_model(model, images).traits.no_gradient:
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
        attacked = found.distance > 0
        distances = found.distance[attacked].double()
        fooled = distances.isfinite()
        row = Distances(
            attack=self.attack,
            norm=self.norm,
            samples=len(attacked),
            already_wrong=int((~attacked).sum()),
            failures=int((~fooled).sum()),
            fooling_rate=float(fooled.double().mean()),
            mean=float(distances[fooled].mean()),
            median=median(distances),
            median_interval=median_interval(distances),
            forwards=float(found.forwards[attacked].double().mean()),
            backwards=float(found.backwards[attacked].double().mean()),
            seconds=found.seconds,
            curve=accuracy_curve(found.distance),
            geometry=geometry_of(found),
        )
        columns = {key: found.distance, f"{key}/cosine": found.cosine}
        return Summary(
            metrics=[row.metric()],
            warnings=failure_warnings(self.title, found.distance),
            columns={name: one.tolist() for name, one in columns.items() if one is not None},
            examples={} if found.adversarial is None else {key: found.adversarial},
            distance_bounds={self.norm: found.distance},
            attacked=found,
            minimum_norm=[row],
        )


def failure_warnings(attack: str, distance: Tensor) -> list[str]:
    if not (failures := int(distance.isinf().sum())):
        return []
    return [
        f"{attack}: The attack failed on {failures} of {int((distance > 0).sum())} images. That is "
        "no proof of robustness: the model may have masked gradients."
    ]


def accuracy_curve(distance: Tensor) -> list[tuple[float, float]]:
    """Robust accuracy at even steps of ε, from 0 to where all but 1% of the examples lie."""
    distance = distance.cpu()
    found = distance[distance.isfinite()].double()
    end = float(found.quantile(0.99)) if len(found) else 0.0
    epsilons = torch.linspace(0, end or 1.0, _CURVE_POINTS)
    accuracies = (distance > epsilons[:, None]).double().mean(1)
    return list(zip(epsilons.tolist(), accuracies.tolist(), strict=True))
