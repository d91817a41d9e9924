"""Let Lightning's monitors watch the keys that are logged in only some epochs."""

from typing import Any

from lightning import Callback, Trainer


def mark_missing(trainer: Trainer, prefixes: tuple[str, ...], *, is_missing: bool) -> None:
    """Forget the older value of each such key that is monitored, or new weights would get it.

    A key that `is_missing` stands as None, which a ModelCheckpoint passes over.
    """
    metrics: dict[str, Any] = trainer.callback_metrics
    for watcher in _watchers(trainer, prefixes):
        metrics.pop(watcher.monitor, None)
        if is_missing:
            metrics[watcher.monitor] = None


def is_always_needed(trainer: Trainer, prefixes: tuple[str, ...]) -> bool:
    """Whether a `strict` monitor, such as EarlyStopping, would fail in an epoch without a value."""
    return any(getattr(watcher, "strict", False) for watcher in _watchers(trainer, prefixes))


def _watchers(trainer: Trainer, prefixes: tuple[str, ...]) -> list[Any]:
    configs = trainer.lr_scheduler_configs
    everyone = [*callbacks_of(trainer, Callback), *configs, *(one.scheduler for one in configs)]
    return [one for one in everyone if str(getattr(one, "monitor", None)).startswith(prefixes)]


def callbacks_of(trainer: Any, kind: type[Any]) -> list[Any]:
    """A Trainer's `callbacks` are not in its type."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]
