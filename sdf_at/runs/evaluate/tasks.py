"""An evaluation as independent tasks: one measurement on one batch each.

Batches do not depend on the number of processes, so neither do the results.
"""

import time
from typing import Any, NamedTuple, cast

import torch

from sdf_at._core.norms import NormName
from sdf_at.evaluation import (
    Suite,
    cosine_with_normal,
    curvature,
    fooled_when_scaled,
    measuring,
    minimum_norm,
    predict,
    robust_accuracy_sweep,
    supports,
)
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject

Outcome = dict[str, Any]  # Tensors and plain values, so it loads with `weights_only`.


class Task(NamedTuple):
    kind: str
    norm: NormName
    name: str
    start: int

    def __str__(self) -> str:
        return self.kind if self.kind == "curvature" else f"{self.name} in {self.norm}"


def plan(settings: Settings, images: int) -> list[Task]:
    kinds: list[tuple[str, NormName, str]] = []
    for norm in settings.norms:
        kinds += [("minimum_norm", norm, name) for name in settings.attacks if supports(name, norm)]
        kinds += [("robust_accuracy", norm, suite) for suite in settings.suites]
    kinds.append(("curvature", "l2", ""))
    return [
        Task(*kind, start)
        for kind in dict.fromkeys(kinds)
        if kind[0] in settings.measure
        for start in range(0, images, settings.batch_size)
    ]


def perform(task: Task, subject: Subject, settings: Settings) -> Outcome:
    return _on_cpu(_PERFORMERS[task.kind](task, subject, settings))


def _minimum_norm(task: Task, subject: Subject, settings: Settings) -> Outcome:
    model, size = subject.model, settings.batch_size
    images, labels = subject.batch(task.start, size)
    start = time.perf_counter()
    result = minimum_norm(
        model, images, labels, attack=task.name, norm=task.norm, seed=settings.seed, batch_size=size
    )
    outcome: Outcome = {**vars(result), "seconds": time.perf_counter() - start}
    if "geometry" in settings.measure and task.norm == "l2":
        outcome["cosine"] = cosine_with_normal(model, images, labels, result.adversarial)
        outcome["scaled"] = fooled_when_scaled(model, images, labels, result.adversarial)
    if task.start == 0:  # The gallery shows the first batch.
        with measuring(model):
            outcome["predicted"] = predict(model, result.adversarial, size)
    elif not settings.save_examples:
        del outcome["adversarial"]
    return outcome


def _robust_accuracy(task: Task, subject: Subject, settings: Settings) -> Outcome:
    verdicts = robust_accuracy_sweep(
        subject.model,
        *subject.batch(task.start, settings.batch_size),
        norm=task.norm,
        epsilons=settings.epsilons(task.norm),
        suite=cast(Suite, task.name),
        seed=settings.seed,
        batch_size=settings.batch_size,
    )
    dropped = set() if settings.save_examples else {"adversarial"}
    return {
        "verdicts": [{k: v for k, v in vars(one).items() if k not in dropped} for one in verdicts]
    }


def _curvature(task: Task, subject: Subject, settings: Settings) -> Outcome:
    # A second derivative takes about three times the memory of a first.
    size = max(1, settings.batch_size // 3)
    images, labels = subject.batch(task.start, settings.batch_size)
    return dict(vars(curvature(subject.model, images, labels, batch_size=size)))


def _on_cpu(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_on_cpu(item) for item in value]
    return value.cpu() if isinstance(value, torch.Tensor) else value


_PERFORMERS = {
    "minimum_norm": _minimum_norm,
    "robust_accuracy": _robust_accuracy,
    "curvature": _curvature,
}
