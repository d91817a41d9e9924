"""Summarise a minimum-norm attack's distances. Sums are taken on the CPU, as MPS has no float64."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sdf_at._core.model_access import Model, device_of
from sdf_at.attacks import Probe, Problem
from sdf_at.evaluation.statistics import median, median_interval


@dataclass(frozen=True)
class DistanceSummary:
    """Figures of the images that the model gets right; `already_wrong` counts the others.

    A failure is an infinite distance in the median, and is left out of the mean.
    """

    samples: int
    already_wrong: int
    failures: int
    fooling_rate: float
    mean: float
    median: float
    median_interval: tuple[float, float]
    forwards: float
    backwards: float
    warnings: list[str]


def summarize_distances(distance: Tensor, forwards: Tensor, backwards: Tensor) -> DistanceSummary:
    """Summarise the per-image fields of an `AttackResult`."""
    distance, forwards, backwards = distance.cpu(), forwards.cpu(), backwards.cpu()
    attacked = distance > 0
    distances, fooled = distance[attacked].double(), distance[attacked].isfinite()
    return DistanceSummary(
        samples=len(distance),
        already_wrong=len(distance) - len(distances),
        failures=int((~fooled).sum()),
        fooling_rate=float(fooled.double().mean()),
        mean=float(distances[fooled].mean()),
        median=median(distances),
        median_interval=median_interval(distances),
        forwards=float(forwards[attacked].double().mean()),
        backwards=float(backwards[attacked].double().mean()),
        warnings=failure_warnings(distance),
    )


def failure_warnings(distance: Tensor) -> list[str]:
    if not (failures := int(distance.isinf().sum())):
        return []
    return [
        f"The attack failed on {failures} of {int((distance > 0).sum())} images. That is no proof "
        "of robustness: the model may have masked gradients."
    ]


def accuracy_beyond(distance: Tensor, epsilons: Sequence[float]) -> list[float]:
    """For each ε, the share of all images that no example within ε was found for."""
    return [float((distance > epsilon).cpu().double().mean()) for epsilon in epsilons]


def accuracy_curve(distance: Tensor, points: int = 100) -> list[tuple[float, float]]:
    """Robust accuracy at even steps of ε, from 0 to where all but 1% of the examples lie."""
    found = distance[distance.isfinite()].cpu().double()
    end = float(found.quantile(0.99)) if len(found) else 0.0
    epsilons = torch.linspace(0, end or 1.0, points).tolist()
    return list(zip(epsilons, accuracy_beyond(distance, epsilons), strict=True))


def margin_normals(model: Model, images: Tensor, labels: Tensor) -> Tensor:
    """The normal (B, D) of the boundary to the leading rival. Call it while `measuring`."""
    device = device_of(model, images.device)
    problem = Problem.of(model, images.to(device), labels.to(device), "l2")
    probe = Probe(problem, torch.zeros_like(problem.origin))
    return probe.plane(problem.rivals(probe.logits, 1)[:, 0]).normal.to(images.device)
