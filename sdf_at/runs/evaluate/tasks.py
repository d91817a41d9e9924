"""An evaluation as independent tasks: one measurement on one batch each.

Batches do not depend on the number of processes, so neither do the results.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from torch import Tensor

from sdf_at._core.norms import NormName
from sdf_at.evaluation import (
    CURVATURE_PASSES,
    Curvature,
    Suite,
    Verdict,
    attack_passes,
    cosine_with_normal,
    curvature,
    fooled_when_scaled,
    measuring,
    minimum_norm,
    predict,
    robust_accuracy_sweep,
    suite_passes,
    supports,
)
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject


class Task(NamedTuple):
    kind: str
    norm: NormName
    name: str
    start: int
    images: int

    @property
    def title(self) -> str:
        return self.kind if self.kind == "curvature" else f"{self.name} in {self.norm}"

    @property
    def passes(self) -> float:
        passes_of = {"minimum_norm": attack_passes, "robust_accuracy": suite_passes}.get(self.kind)
        return self.images * (passes_of(self.name) if passes_of else CURVATURE_PASSES)


@dataclass(frozen=True)
class Attacked:
    """A minimum-norm attack's outcome. The optional fields are kept only where they are needed."""

    distance: Tensor
    forwards: Tensor
    backwards: Tensor
    seconds: float
    adversarial: Tensor | None = None
    predicted: Tensor | None = None
    cosine: Tensor | None = None
    fooled_when_scaled: Tensor | None = None


Outcome = Attacked | list[Verdict] | Curvature


def plan(settings: Settings, images: int) -> list[Task]:
    kinds: list[tuple[str, NormName, str]] = []
    for norm in settings.norms:
        kinds += [("minimum_norm", norm, name) for name in settings.attacks if supports(name, norm)]
        kinds += [("robust_accuracy", norm, suite) for suite in settings.suites]
    kinds.append(("curvature", "l2", ""))
    return [
        Task(*kind, start, min(settings.batch_size, images - start))
        for kind in dict.fromkeys(kinds)
        if kind[0] in settings.measure
        for start in range(0, images, settings.batch_size)
    ]


def perform(task: Task, subject: Subject, settings: Settings) -> Outcome:
    if task.kind == "minimum_norm":
        return _minimum_norm(task, subject, settings)
    if task.kind == "robust_accuracy":
        return _robust_accuracy(task, subject, settings)
    # A second derivative takes about three times the memory of a first.
    size = max(1, settings.batch_size // 3)
    return curvature(subject.model, *subject.batch(task.start, task.images), batch_size=size)


def _minimum_norm(task: Task, subject: Subject, settings: Settings) -> Attacked:
    model, size = subject.model, settings.batch_size
    images, labels = subject.batch(task.start, task.images)
    attack, start = settings.functions.get(task.name, task.name), time.perf_counter()
    result = minimum_norm(
        model, images, labels, attack=attack, norm=task.norm, seed=settings.seed, batch_size=size
    )
    seconds, examples = time.perf_counter() - start, result.adversarial
    outcome = Attacked(result.distance, result.forwards, result.backwards, seconds)
    if "geometry" in settings.measure and task.norm == "l2":
        outcome = replace(
            outcome,
            cosine=cosine_with_normal(model, images, labels, examples),
            fooled_when_scaled=fooled_when_scaled(model, images, labels, examples),
        )
    if task.start == 0:  # The gallery shows the first batch.
        with measuring(model):
            return replace(outcome, adversarial=examples, predicted=predict(model, examples, size))
    return replace(outcome, adversarial=examples) if settings.save_examples else outcome


def _robust_accuracy(task: Task, subject: Subject, settings: Settings) -> list[Verdict]:
    verdicts = robust_accuracy_sweep(
        subject.model,
        *subject.batch(task.start, task.images),
        norm=task.norm,
        epsilons=settings.epsilons(task.norm),
        suite=cast(Suite, task.name),
        seed=settings.seed,
        batch_size=settings.batch_size,
    )
    kept = slice(None if settings.save_examples else 0)
    return [replace(verdict, adversarial=verdict.adversarial[kept]) for verdict in verdicts]
