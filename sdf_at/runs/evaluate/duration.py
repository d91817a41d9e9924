"""How long RobustBench's protocol will take, from a few timed passes on the first images."""

import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from sdf_at._core.model_access import input_gradient, logits_of
from sdf_at._core.threat import ThreatModel, threat_models
from sdf_at.evaluation import measuring, predict, robust_accuracy
from sdf_at.report import format_duration
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject

# What the standard AutoAttack spends on every image, and then on each survivor.
_FIRST_GRADIENTS, _GRADIENTS, _QUERIES = 100, 9 * 100 + 9 * 100, 9 * 100 + 5000
_IMAGES_TO_ATTACK = 16


def announce_duration(subject: Subject, settings: Settings, devices: list[torch.device]) -> str:
    """A parent that keeps its model on the CPU lends it to the first GPU for this."""
    model, device = subject.model, devices[0]
    images, labels = (one.to(device) for one in subject.batch(0, settings.batch_size))
    try:
        with measuring(model.to(device)):
            query = _seconds(lambda: predict(model, images, len(images)))
            seconds = query * sum(map(len, subject.corrupted.values()))
            if "robust_accuracy" in settings.measure:
                for threat in threat_models(settings.threat):
                    seconds += _autoattack_seconds(model, images, labels, threat)
    finally:
        model.to(subject.device)
    # Processes on the CPU share the cores that were timed.
    seconds *= len(subject.images) / len(images) / (1 if device.type == "cpu" else len(devices))
    return (
        f"RobustBench's protocol on {len(subject.images):,} images will take roughly "
        f"{format_duration(seconds)}. After a kill, the same command carries on."
    )


def _autoattack_seconds(
    model: nn.Module, images: Tensor, labels: Tensor, threat: ThreatModel
) -> float:
    """For one batch. Its survivors go on as a smaller one, which may be little faster."""
    few = images[:_IMAGES_TO_ATTACK], labels[:_IMAGES_TO_ATTACK]
    standing = robust_accuracy(model, *few, threat=threat, suite="sdf").accuracy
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
