"""The callbacks of a run, but for those that guard it, save it or show its progress."""

import random
from typing import Any, cast

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import Tensor, distributed

from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS
from sdf_at.data import ImageData
from sdf_at.experiment.config import TrainConfig
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import (
    AutoAttackCallback,
    CurvatureCallback,
    MeasuringCallback,
    MinimumNormCallback,
    NamedMeasurementCallback,
)
from sdf_at.training.streams import ends_the_epoch, from_every_process

# Reading the flag waits for the device and the other processes, so it is not done at every step.
_BATCHES_PER_CHECK = 20
_WARM_UP_STEPS = 10


def measuring_callbacks(config: TrainConfig) -> tuple[MinimumNormCallback, list[MeasuringCallback]]:
    """The one that validates the run, and all of them."""
    settings = config.callbacks
    validation = MinimumNormCallback(**settings["minimum_norm"])
    is_public = config.data_class is ImageData and config.data["root"] is None
    validation.log_examples = config.wandb.log_examples or is_public
    suites = [AutoAttackCallback(norm=norm, **settings[f"autoattack_{norm}"]) for norm in NORMS]
    own = [NamedMeasurementCallback(name, like=validation) for name in config.measure]
    callbacks = [validation, *suites, CurvatureCallback(**settings["curvature"]), *own]
    for callback in callbacks:
        callback.measurement(config.threats)  # One that cannot be made is refused now.
    return validation, callbacks


def seed_generators(seed: int) -> None:
    """Those of torch, and those that a user's own data set may draw from."""
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


class ExactResume(Callback):
    """Starts each epoch from what a checkpoint holds, so that a resume needs no further state."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._is_first_epoch = True

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seed = hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**32
        seed_generators(seed)
        if isinstance(own := getattr(trainer.train_dataloader, "generator", None), torch.Generator):
            own.manual_seed(seed)
        if self._is_first_epoch:
            # Lightning began this epoch's reading before its seed and its sampler's epoch were set.
            iter(trainer.fit_loop._data_fetcher or ())  # noqa: SLF001
            self._is_first_epoch = False
        if trainer.world_size > 1:  # Only the first process's batch-norm statistics are saved.
            for buffer in pl_module.buffers():
                distributed.broadcast(buffer, 0)


class AverageWeights(EMAWeightAveraging):
    """Has the checkpoints of Lightning's average, whose updates would wait for the device.

    Its decay warms up as in TensorFlow's, or a short run would end with its first weights.
    """

    def __init__(self, decay: float) -> None:
        super().__init__(decay=decay)
        self._decay, self._warms_up = decay, True

    @property
    def state_key(self) -> str:
        return EMAWeightAveraging.__name__

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if self._average_model is None or not 0 < self._latest_update_step < step:
            super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)  # The first.
            return
        decay = self._decay
        if self._warms_up:
            decay = min(decay, (1 + step) / (_WARM_UP_STEPS + step))
        averages, averaged_counts = _tensors_of(self._average_model.module)
        currents, counts = _tensors_of(pl_module)
        torch._foreach_lerp_(averages, currents, 1 - decay)
        if counts:
            torch._foreach_copy_(averaged_counts, counts)
        self._average_model.get_buffer("n_averaged").add_(1)
        self._latest_update_step = step

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"warms_up": self._warms_up}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._warms_up = state_dict.get("warms_up", True)


def _tensors_of(module: torch.nn.Module) -> tuple[list[Tensor], list[Tensor]]:
    """Those that can be averaged, and the others, such as batch norm's counts."""
    tensors = [*module.parameters(), *module.buffers()]
    floats = [one for one in tensors if one.is_floating_point()]
    return floats, [one for one in tensors if not one.is_floating_point()]


class StopOnDivergence(Callback):
    """Always checks at an epoch's end, so weights that are not finite never reach a checkpoint."""

    def __init__(self) -> None:
        self._finite: Tensor | bool = True

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._finite = outputs["loss"].isfinite() & self._finite
        if batch_idx % _BATCHES_PER_CHECK == 0 or trainer.is_last_batch:
            self._check(trainer, bool(self._finite))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        weights = [weight.isfinite().all() for weight in pl_module.state_dict().values()]
        self._check(trainer, bool(torch.stack(weights).all() & self._finite))

    def _check(self, trainer: Trainer, finite: bool) -> None:
        if not trainer.strategy.reduce_boolean_decision(finite, all=True):
            cure = ", or with --trainer.precision 32" if "16" in trainer.precision else ""
            raise InputError(
                f"The loss or the weights stopped being finite in epoch "
                f"{trainer.current_epoch + 1}, by step {trainer.global_step}. Nothing of that "
                f"epoch was saved. Use --resume with a lower learning rate{cure}."
            )


class RefuseUnevenShards(Callback):
    """A process whose training loader ends first would leave the others waiting for it."""

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if sized_len(trainer.train_dataloader) is None:
            own = ends_the_epoch(trainer, batch_idx)
            ends = [(batch_idx + 1) * is_last for is_last in from_every_process(own)]
        else:
            ends = [] if batch_idx else from_every_process(trainer.num_training_batches)
        if len(set(ends)) > 1:
            least = min(filter(None, ends))
            raise InputError(
                f"The training loader ends after {least} batches in one process, and later in "
                f"another. Give all as many, or add --trainer.limit_train_batches {least}."
            )


class TuneKernels(Callback):
    """cuDNN times its kernels anew for each shape, so it does so only while shapes are fixed.

    They are not in measurements, or under an adversary that drops the images it is done with.
    """

    def __init__(self) -> None:
        self._before = torch.backends.cudnn.benchmark
        self._shapes_are_fixed = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(AdversarialTraining, pl_module)
        self._shapes_are_fixed = module.place.name == "clean" or module.adversary.fixed_shapes
        torch.backends.cudnn.benchmark = self._shapes_are_fixed

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.backends.cudnn.benchmark = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.backends.cudnn.benchmark = self._shapes_are_fixed  # The epoch may go on.

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        torch.backends.cudnn.benchmark = self._before
