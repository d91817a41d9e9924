"""The callback through which the module steers its optimiser."""

from functools import partial
from typing import Any, cast

from lightning import LightningModule, Trainer

from sdf_at._core.errors import InputError
from sdf_at.models import CARD_KEY
from sdf_at.training.monitors import LogsAtTimes, callbacks_of
from sdf_at.training.optimizers import is_built_here, settings_of, with_newest_settings
from sdf_at.training.phase import Phased
from sdf_at.training.rates import PhaseRates


class SteerOptimizer(LogsAtTimes):
    """The phases set the rate, unless `configure_optimizers` is overridden to bring its own.

    Each step's rate is set as the step before ends, so that every callback sees the one in use.
    """

    occasional_prefix = ("adversary/",)

    def __init__(self) -> None:
        self._rates: PhaseRates | None = None
        self._restored: dict[str, Any] = {}

    @property
    def monitor(self) -> str | None:
        return self._rates.monitor if self._rates else None

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._restored = checkpoint.get(CARD_KEY, {})

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """This comes after a checkpoint is read, and before the optimiser's state is restored."""
        module, optimizer = cast(Phased, pl_module), trainer.optimizers[0]
        if is_built_here(optimizer):
            stored = self._restored.get("optimizer", {})
            optimizer.register_load_state_dict_pre_hook(partial(with_newest_settings, stored))
        has_no_rate = not any(group["lr"] for group in optimizer.param_groups)
        if (is_built_here(optimizer) or has_no_rate) and not trainer.lr_scheduler_configs:
            monitored = self._restored.get("monitored", {})
            self._rates = PhaseRates(
                optimizer, module.scheduler_factory, module.scheduler_interval, monitored
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        owed = self._restored.get("owed_plateau_steps", {})
        for index, config in enumerate(trainer.lr_scheduler_configs):
            if config.reduce_on_plateau and index in owed:
                pl_module.lr_scheduler_step(config.scheduler, owed[index])
        self._move_to(trainer, trainer.current_epoch, 0)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._move_to(trainer, trainer.current_epoch, batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if (
            batch_idx + 1 < trainer.num_training_batches
            and trainer.global_step != trainer.max_steps
        ):
            self._move_to(trainer, trainer.current_epoch, batch_idx + 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        metrics, key = trainer.callback_metrics, self.monitor
        is_awaited = any(one.is_awaited(trainer, key) for one in callbacks_of(trainer, LogsAtTimes))
        if self._rates is not None and key in metrics:
            phase = cast(Phased, pl_module).place_in_phase()[0]
            self._rates.monitored.setdefault(phase, []).append(float(metrics[key]))
        elif key is not None and "val/loss" in metrics and not is_awaited:
            raise InputError(f"The scheduler monitors {key}, but the keys are {', '.join(metrics)}")
        if trainer.global_step != trainer.max_steps:
            self._move_to(trainer, trainer.current_epoch + 1, 0)

    def _move_to(self, trainer: Trainer, epoch: int, batch: int) -> None:
        # A callback such as StochasticWeightAveraging may bring a scheduler in mid-run.
        if self._rates and not trainer.lr_scheduler_configs and epoch != trainer.max_epochs:
            place = cast(Phased, trainer.lightning_module).place_in_phase(epoch)
            self._rates.move_to(*place, batch, trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        own = checkpoint.setdefault(CARD_KEY, {})
        own["optimizer"] = settings_of(trainer.optimizers[0]) if trainer.optimizers else {}
        own["monitored"] = self._rates.monitored if self._rates else {}
        own["owed_plateau_steps"] = _owed_plateau_steps(trainer)


def _owed_plateau_steps(trainer: Trainer) -> dict[int, float]:
    """What Lightning will give the plateau schedulers of a user's own `configure_optimizers`.

    It steps them just after an epoch's checkpoint is saved, and skips that step on a resume.
    """
    progress: Any = trainer.fit_loop.epoch_progress.current
    metrics = trainer.callback_metrics
    return {
        index: float(metrics[config.monitor])
        for index, config in enumerate(trainer.lr_scheduler_configs)
        if config.reduce_on_plateau and config.interval == "epoch" and config.monitor in metrics
        if progress.processed > progress.completed and progress.processed % config.frequency == 0
    }
