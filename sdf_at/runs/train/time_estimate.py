"""Roughly how long a run will take: one timed step, scaled by the passes that lie ahead."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule, Trainer
from torch import nn

from sdf_at._core.model_access import logits_of
from sdf_at.data import DataDescription, ImageData
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback

Paces = dict[int, float]  # From a batch's size, to the seconds for one pass of one of its images.

# Forward, input gradient and weight gradient.
_PASSES_A_STEP = 3
# A small network needs many images to reach its real speed; a large one has no time for them.
_BATCH_SIZES = (4, 16, 64, 256)
_SECONDS_ENOUGH = 0.2
_USUAL_BATCH_SIZE = 128


class Epochs(NamedTuple):
    clean: float
    adversarial: float

    def in_clean_epochs(self, module: AdversarialTraining, classes: int) -> float:
        """Their work, as a number of clean epochs."""
        attack = module.adversary.expected_passes(classes) / _PASSES_A_STEP
        return self.clean + self.adversarial * (1 + attack)


def epochs_left(
    trainer: Trainer, module: AdversarialTraining, done: float, steps_an_epoch: float
) -> Epochs:
    """The phases' own, or fewer if one of the Trainer's limits comes first."""
    end: float = module.clean.epochs + module.adversarial.epochs
    if trainer.max_epochs is not None and trainer.max_epochs >= 0:
        end = min(end, trainer.max_epochs)
    if trainer.max_steps >= 0 and 0 < steps_an_epoch < math.inf:
        end = min(end, trainer.max_steps / steps_an_epoch)
    clean = max(min(module.clean.epochs, end) - done, 0)
    return Epochs(clean, max(end - done - clean, 0))


@dataclass(frozen=True)
class Estimate:
    """In seconds. `training` includes validation, and is None if an epoch's length is unknown."""

    training: float | None
    closing: float


def images_a_batch(trainer: Trainer, data: LightningDataModule) -> int:
    """In one process. Where a user's DataModule does not say, a usual size stands in."""
    if isinstance(data, ImageData):
        return max(data.batch_size // (trainer.world_size * trainer.accumulate_grad_batches), 1)
    stated = getattr(data, "batch_size", None) or data.hparams.get("batch_size")
    return stated if isinstance(stated, int) else _USUAL_BATCH_SIZE


def estimate_time(
    trainer: Trainer,
    module: AdversarialTraining,
    data: DataDescription,
    measurements: Sequence[MeasuringCallback],
    batch_size: int,
    epochs_done: int,
) -> Estimate:
    """`batch_size` is that of one process."""
    mixed, plain = _time_passes(trainer, module, data, batch_size)
    at_once = batch_size * trainer.world_size
    images = _images_an_epoch(trainer, data, at_once)
    steps = (images or math.inf) / at_once / trainer.accumulate_grad_batches
    left = epochs_left(trainer, module, epochs_done, steps)
    once = {
        one: one.samples * one.passes * _pace_at(plain, min(one.samples, one.batch_size))
        for one in measurements
    }
    columns = 2 if module.adversarial.epochs else 1
    closing = sum(once.values()) * columns if trainer.limit_test_batches else 0
    if images is None:
        return Estimate(None, closing)
    passes = images * _PASSES_A_STEP * left.in_clean_epochs(module, data.classes)
    training = passes * _pace_at(mixed, batch_size)
    if trainer.limit_val_batches:
        training += sum(seconds * _times_measured(one, sum(left)) for one, seconds in once.items())
    return Estimate(training, closing)


def _pace_at(paces: Paces, batch_size: int) -> float:
    return paces[max((size for size in paces if size <= batch_size), default=min(paces))]


def _images_an_epoch(trainer: Trainer, data: DataDescription, at_once: int) -> float | None:
    limit = trainer.limit_train_batches
    if isinstance(limit, int):
        most = limit * at_once
        return min(most, data.train_images or most)
    return None if data.train_images is None else data.train_images * limit


def _times_measured(measurement: MeasuringCallback, epochs: float) -> float:
    regular = epochs // measurement.every_n_epochs if measurement.every_n_epochs else 0
    return max(regular, measurement.at_end and epochs > 0)


def _time_passes(
    trainer: Trainer, module: AdversarialTraining, data: DataDescription, batch_size: int
) -> tuple[Paces, Paces]:
    """With all processes at work: in training's precision, and in float32."""
    device = trainer.strategy.root_device
    trainer.accelerator.setup_device(device)
    model = copy.deepcopy(module.model).to(device)
    if module.channels_last and len(data.shape) == 3:
        model.to(memory_format=torch.channels_last)

    def timed(precision: Callable[[], AbstractContextManager[Any]]) -> Paces:
        paces = {}
        for size in sorted({max(min(size, batch_size), 2) for size in _BATCH_SIZES}):
            with precision():
                seconds = _time_step(model, torch.full((size, *data.shape), 0.5, device=device))
            paces[size] = seconds / size / _PASSES_A_STEP / trainer.world_size
            if seconds > _SECONDS_ENOUGH:
                break
        return paces

    forked = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(forked, device_type=device.type):
        plain = timed(nullcontext)
        is_mixed = trainer.precision != "32-true"
        return timed(trainer.precision_plugin.forward_context) if is_mixed else plain, plain


def _time_step(model: nn.Module, images: torch.Tensor) -> float:
    for _ in range(2):  # The first call also sets up kernels.
        start = time.perf_counter()
        logits_of(model, images).sum().backward()
        images.sum().item()  # Waits for the device.
    return time.perf_counter() - start
