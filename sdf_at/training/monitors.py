"""Let Lightning's callbacks monitor the keys that are logged in only some epochs."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint


class LogsAtTimes(Callback):
    """A monitor of a key with `occasional_prefix` sits out the epochs in which that is not logged.

    Left alone, it would raise an error before the first value, and later credit an old value to
    new weights. So patience counts measurements, and a checkpoint's score is its own. Lightning
    has no switch for this, so the monitor's own is turned off until a value comes.
    """

    occasional_prefix: tuple[str, ...] = ()
    _paused: tuple[tuple[object, str, object], ...] = ()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause_monitors(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause_monitors(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning calls this hook of its monitors after that of every other callback."""
        if not any(self.is_awaited(trainer, prefix) for prefix in self.occasional_prefix):
            self.resume_monitors()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.resume_monitors()

    def is_awaited(self, trainer: Trainer, key: str | None) -> bool:
        """Whether this is such a key, and none of its kind has a value. A typo is not for long."""
        return self._covers(key) and not any(map(self._covers, trainer.callback_metrics))

    def resume_monitors(self) -> None:
        for monitor, switch, value in self._paused:
            setattr(monitor, switch, value)
        self._paused = ()

    def _covers(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(self.occasional_prefix)

    def _pause_monitors(self, trainer: Trainer) -> None:
        everyone: list[Any] = [*callbacks_of(trainer, Callback), *trainer.lr_scheduler_configs]
        watchers = [one for one in everyone if self._covers(getattr(one, "monitor", None))]
        if not watchers or trainer.state.fn != "fit":
            return
        for key in list(filter(self._covers, trainer.callback_metrics)):
            del trainer.callback_metrics[key]
        for one in watchers:
            switch = "save_top_k" if isinstance(one, ModelCheckpoint) else "strict"
            is_lightnings = isinstance(one, ModelCheckpoint | EarlyStopping) or not isinstance(
                one, Callback
            )
            if is_lightnings and getattr(one, switch):
                self._paused += ((one, switch, getattr(one, switch)),)
                setattr(one, switch, 0)


def callbacks_of(trainer: Any, kind: type[Any]) -> list[Any]:
    """A Trainer's `callbacks` are not in its type."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]
