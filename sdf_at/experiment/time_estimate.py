"""Roughly how long a run will take: the work that lies ahead, at the paces of a rehearsal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from lightning import LightningDataModule, Trainer

from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.rehearsal import Paces, images_a_batch
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import AutoAttackCallback, MeasuringCallback

PASSES_A_STEP = 3  # Forward, input gradient and weight gradient.
# A suite attacks only the images that survive, and few do after clean training.
_SUITE_FRACTION_BEFORE = 0.3
_USUAL_CLASSES = 10


def expected_classes(module: AdversarialTraining) -> int:
    return len(module.model.card.class_names or ()) or _USUAL_CLASSES


class Epochs(NamedTuple):
    clean: float
    adversarial: float

    def in_clean_epochs(self, module: AdversarialTraining, classes: int) -> float:
        """Their work, as a number of clean epochs."""
        attack = module.adversary.expected_passes(classes) / PASSES_A_STEP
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


class Estimate(NamedTuple):
    """In seconds, or NaN where that is not known. A phase includes its validation."""

    clean: float
    adversarial: float
    final: float


@dataclass(frozen=True)
class Work:
    """What one process has left to do.

    Attributes:
        batches: In an epoch. NaN if the data has no length.
        validation_passes: In an epoch, on average.
    """

    epochs: Epochs
    batches: float
    validation_passes: float
    final_passes: float

    @classmethod
    def ahead(
        cls,
        trainer: Trainer,
        module: AdversarialTraining,
        data: LightningDataModule,
        described: DataDescription,
        measurements: Sequence[MeasuringCallback],
        epochs_done: int,
    ) -> Self:
        validation, test = data.held_out_counts() if isinstance(data, ImageData) else (0, 0)
        batches = _batches_an_epoch(trainer, data, described)
        left = epochs_left(trainer, module, epochs_done, batches / trainer.accumulate_grad_batches)

        def passes_of(one: MeasuringCallback, images: int) -> float:
            return min(one.samples, images or one.samples) * one.measurement(module.threats).passes

        validating = final = 0.0
        if trainer.limit_val_batches and (epochs := sum(left)):
            validating = validation * (epochs // (trainer.check_val_every_n_epoch or 1))
            for one in measurements:
                validating += passes_of(one, validation) * _times_measured(one, epochs)
            validating /= epochs
        if trainer.limit_test_batches:
            has_before = module.adversarial.epochs > 0
            final = test * (1 + has_before)
            for one in measurements:
                is_short = isinstance(one, AutoAttackCallback) and module.clean.epochs
                before = has_before * (_SUITE_FRACTION_BEFORE if is_short else 1)
                final += passes_of(one, test) * (1 + before)
        return cls(left, batches, validating / trainer.world_size, final / trainer.world_size)

    def seconds(self, paces: Paces) -> Estimate:
        end_of_epoch = self.validation_passes * paces.measuring_pass + paces.checkpoints
        return Estimate(
            self.epochs.clean * (self.batches * paces.clean_batch + end_of_epoch),
            self.epochs.adversarial * (self.batches * paces.adversarial_batch + end_of_epoch),
            self.final_passes * paces.measuring_pass,
        )


def _batches_an_epoch(trainer: Trainer, data: LightningDataModule, known: DataDescription) -> float:
    whole = (known.train_images or math.nan) / images_a_batch(trainer, data) / trainer.world_size
    limit = trainer.limit_train_batches
    if isinstance(limit, float):
        return whole * limit
    return limit if math.isnan(whole) else min(limit, whole)


def _times_measured(measurement: MeasuringCallback, epochs: float) -> float:
    regular = epochs // measurement.every_n_epochs if measurement.every_n_epochs else 0
    return max(regular, measurement.at_end)
