"""How long RobustBench's protocol will take, from a few timed passes on the first images."""

import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from sdf_at._core.model_access import input_gradient, logits_of
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import SuiteAccuracy, measuring, minimum_norm, predict, tf32, within_memory
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.job.parts import Task

# What the standard AutoAttack spends on every image, and then on each survivor.
_FIRST_GRADIENTS, _GRADIENTS, _QUERIES = 100, 9 * 100 + 9 * 100, 9 * 100 + 5000
_IMAGES_TO_ATTACK = 16


def protocol_seconds(subject: Subject, tasks: list[Task]) -> float:
    """On the subject's device alone."""
    model = subject.model

    def time_a_batch(size: int) -> float:
        images, labels = subject.batch(0, size)
        query = _seconds(lambda: predict(model, images, len(images)))
        seconds = query * sum(map(len, subject.corrupted.values()))
        for suite, _, _ in tasks:
            if isinstance(suite, SuiteAccuracy):
                threat = ThreatModel(suite.norm, suite.epsilons[0])
                seconds += _autoattack_seconds(model, images, labels, threat)
        return seconds * len(subject.images) / len(images)

    with measuring(model), tf32(subject.device.type == "cuda"):
        return within_memory(time_a_batch, tasks[0].batch_size)


def _autoattack_seconds(
    model: nn.Module, images: Tensor, labels: Tensor, threat: ThreatModel
) -> float:
    """For one batch. Its survivors go on as a smaller one, which may be little faster."""
    few = images[:_IMAGES_TO_ATTACK], labels[:_IMAGES_TO_ATTACK]
    distance = minimum_norm(model, *few, norm=threat.norm, batch_size=len(images)).distance
    standing = float((distance > threat.radius).float().mean())
    survivors = images[: max(1, round(standing * len(images)))]
    return (
        _FIRST_GRADIENTS * _seconds(lambda: _gradient(model, images))
        + _GRADIENTS * _seconds(lambda: _gradient(model, survivors))
        + _QUERIES * _seconds(lambda: predict(model, survivors, len(images)))
    )


def _gradient(model: nn.Module, images: Tensor) -> Tensor:
    point = images.flatten(1).clone().requires_grad_()
    with torch.enable_grad():
        logits = logits_of(model, point.view(images.shape))
    return input_gradient(logits, point, torch.ones_like(logits), keep=False)


def _seconds(work: Callable[[], Tensor]) -> float:
    """Of the second call, as the first chooses kernels. Reading its result waits for a GPU."""
    work().sum().item()
    start = time.perf_counter()
    work().sum().item()
    return time.perf_counter() - start
