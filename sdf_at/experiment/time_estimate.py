"""Roughly how long a run will take: the timed parts of a step, scaled by what lies ahead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from lightning import LightningDataModule, Trainer

from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.distributed import cores_a_rank
from sdf_at.experiment.rehearsal import Loading, time_loading, time_passes
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import AutoAttackCallback, MeasuringCallback

_PASSES_A_STEP = 3  # Forward, input gradient and weight gradient.
_SECONDS_OF_LIGHTNING_A_STEP = 0.004
_USUAL_BATCH_SIZE = 128
# A suite attacks only the images that survive, and few do after clean training.
_SUITE_FRACTION_BEFORE = 0.3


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
    final: float


def images_a_batch(trainer: Trainer, data: LightningDataModule) -> int:
    """In one process. Where a user's DataModule does not say, a usual size stands in."""
    if isinstance(data, ImageData):
        return max(data.batch_size // (trainer.world_size * trainer.accumulate_grad_batches), 1)
    stated = getattr(data, "batch_size", None) or data.hparams.get("batch_size")
    return stated if isinstance(stated, int) else _USUAL_BATCH_SIZE


def estimate_time(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    described: DataDescription,
    measurements: Sequence[MeasuringCallback],
    epochs_done: int,
) -> Estimate:
    """A user's own DataModule is left out, as reading from it may change what it gives next."""
    batch_size, processes = images_a_batch(trainer, data), trainer.world_size
    loading, held_out = Loading(), (0, 0)
    if isinstance(data, ImageData):
        loading, held_out = time_loading(trainer, data, batch_size), data.held_out_counts()
    measuring_size = max((one.batch_size for one in measurements), default=batch_size)
    paces = time_passes(trainer, module, described.shape, batch_size, measuring_size)

    def measuring(passes: float) -> float:
        return passes * paces.measuring_pass / processes

    def passes_of(one: MeasuringCallback, images: int) -> float:
        return min(one.samples, images or one.samples) * one.measurement(module.threats).passes

    validation, test = held_out
    final = 0.0
    if trainer.limit_test_batches:
        has_before = module.adversarial.epochs > 0
        final = measuring(test * (1 + has_before))
        for one in measurements:
            is_short = isinstance(one, AutoAttackCallback) and module.clean.epochs
            before = has_before * (_SUITE_FRACTION_BEFORE if is_short else 1)
            final += measuring(passes_of(one, test) * (1 + before))
    images = _images_an_epoch(trainer, described, batch_size * processes)
    if images is None:
        return Estimate(None, final)

    def epoch(pace: float) -> float:
        own = batch_size * (pace + loading.in_process) + _SECONDS_OF_LIGHTNING_A_STEP
        own += paces.optimizer / trainer.accumulate_grad_batches
        return batches * _with_workers(
            trainer, own, batch_size * loading.in_workers, loading.workers
        )

    batches = images / batch_size / processes
    left = epochs_left(trainer, module, epochs_done, batches / trainer.accumulate_grad_batches)
    attack = module.adversary.expected_passes(described.classes) * paces.attack_pass
    training = left.clean * epoch(paces.clean_update)
    training += left.adversarial * epoch(paces.adversarial_update + attack)
    if trainer.limit_val_batches:
        training += measuring(validation * (sum(left) // (trainer.check_val_every_n_epoch or 1)))
        for one in measurements:
            training += measuring(passes_of(one, validation) * _times_measured(one, sum(left)))
    return Estimate(training, final)


def _with_workers(trainer: Trainer, own: float, reading: float, workers: int) -> float:
    """A step's seconds. Workers read while it runs, as far as there are cores for both."""
    if not workers:
        return own
    cores, on_cpu = cores_a_rank(trainer.num_devices), trainer.strategy.root_device.type == "cpu"
    busy = min(torch.get_num_threads() if on_cpu else 1, cores)
    return max(own, reading / workers, (busy * own + reading) / cores)


def _images_an_epoch(trainer: Trainer, data: DataDescription, at_once: int) -> float | None:
    limit = trainer.limit_train_batches
    if isinstance(limit, int):
        most = limit * at_once
        return min(most, data.train_images or most)
    return None if data.train_images is None else data.train_images * limit


def _times_measured(measurement: MeasuringCallback, epochs: float) -> float:
    regular = epochs // measurement.every_n_epochs if measurement.every_n_epochs else 0
    return max(regular, measurement.at_end and epochs > 0)
