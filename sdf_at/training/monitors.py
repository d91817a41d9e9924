"""Let Lightning's callbacks monitor the keys that are logged in only some epochs."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint


def logs_at_times(trainer: Trainer, prefix: str) -> None:
    """Say, during `setup`, that the keys with this prefix are missing in some epochs."""
    anyone: Any = trainer  # Its `callbacks` are not in its type.
    if not (found := [one for one in anyone.callbacks if isinstance(one, _FreshValuesOnly)]):
        found = [_FreshValuesOnly()]
        anyone.callbacks = [*found, *anyone.callbacks]
    found[0].prefixes.add(prefix)


def is_awaited(trainer: Trainer, key: str | None) -> bool:
    """Whether this is such a key, and none of its kind has a value now. A typo is not for long."""
    return any(
        (key or "").startswith(prefix)
        and not any(logged.startswith(prefix) for logged in trainer.callback_metrics)
        for callback in getattr(trainer, "callbacks", ())
        if isinstance(callback, _FreshValuesOnly)
        for prefix in callback.prefixes
    )


class _FreshValuesOnly(Callback):
    """A monitor sits out the epochs in which its key is not logged.

    Left alone, it would raise an error before the first value, and later credit an old value to
    new weights. So patience counts measurements, and a checkpoint's score is its own.
    """

    def __init__(self) -> None:
        self.prefixes: set[str] = set()
        self._paused: list[tuple[object, str, object]] = []

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._resume()
        self._forget(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._resume()

    def _forget(self, trainer: Trainer) -> None:
        watchers = [*getattr(trainer, "callbacks", ()), *trainer.lr_scheduler_configs]
        keys = [getattr(watcher, "monitor", None) for watcher in watchers]
        watched = tuple(
            prefix
            for prefix in self.prefixes
            if any(isinstance(key, str) and key.startswith(prefix) for key in keys)
        )
        for key in [key for key in trainer.callback_metrics if key.startswith(watched)]:
            del trainer.callback_metrics[key]

    def _pause(self, trainer: Trainer) -> None:
        self._resume()
        for monitor in _monitors(trainer):
            if is_awaited(trainer, monitor.monitor):
                switch = "save_top_k" if isinstance(monitor, ModelCheckpoint) else "strict"
                self._paused.append((monitor, switch, getattr(monitor, switch)))
                setattr(monitor, switch, 0)

    def _resume(self) -> None:
        while self._paused:
            setattr(*self._paused.pop())


def _monitors(trainer: Trainer) -> list[Any]:
    callbacks = getattr(trainer, "callbacks", ())
    watching = [one for one in callbacks if isinstance(one, ModelCheckpoint | EarlyStopping)]
    return [*watching, *trainer.lr_scheduler_configs]
