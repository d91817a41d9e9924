"""Tell a user with no GPU, at once, how long a run would take."""

import copy
import time

import torch

from sdf_at.attacks._model_access import logits_of
from sdf_at.data._datamodule import Outline
from sdf_at.training._module import AdversarialTraining

_IMAGES = 4


def estimate_seconds(module: AdversarialTraining, outline: Outline) -> float:
    """Time one small clean step, and scale it by the passes of both phases."""
    model = copy.deepcopy(module.model)
    images = torch.full((_IMAGES, *outline.shape), 0.5)
    with torch.random.fork_rng([]):
        for _ in range(2):  # The first call also sets up kernels.
            start = time.perf_counter()
            logits_of(model, images).sum().backward()
            step = (time.perf_counter() - start) / _IMAGES
    # A training step is three passes' work: forward, input gradient and weight gradient.
    attack = module.adversary._expected_passes(outline.classes) / 3
    epochs = module.clean.epochs + module.adversarial.epochs * (1 + attack)
    return step * outline.train_images * epochs
