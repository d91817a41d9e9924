"""Tell a user with no GPU, at once, how long a run would take."""

import copy
import time

import torch
from torch import nn

from sdf_at._core.model_access import logits_of
from sdf_at.data import DataDescription
from sdf_at.training import AdversarialTraining

# A small network needs many images to reach its real speed; a large one has no time for them.
_BATCH_SIZES = (4, 16, 64)
_SECONDS_ENOUGH = 0.2


def estimate_seconds(module: AdversarialTraining, data: DataDescription) -> float:
    """Time one small clean step, and scale it by the passes of both phases."""
    model = copy.deepcopy(module.model)
    if module.channels_last:
        model.to(memory_format=torch.channels_last)
    for size in _BATCH_SIZES:
        if (seconds := _time_step(model, size, data.shape)) > _SECONDS_ENOUGH:
            break
    # A training step is three passes' work: forward, input gradient and weight gradient.
    attack = module.adversary.expected_passes(data.classes) / 3
    epochs = module.clean.epochs + module.adversarial.epochs * (1 + attack)
    return seconds / size * (data.train_images or 0) * epochs


def _time_step(model: nn.Module, size: int, shape: tuple[int, ...]) -> float:
    images = torch.full((size, *shape), 0.5)
    with torch.random.fork_rng([]):
        for _ in range(2):  # The first call also sets up kernels.
            start = time.perf_counter()
            logits_of(model, images).sum().backward()
    return time.perf_counter() - start
