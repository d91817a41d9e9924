"""Stop at once on SIGTERM, in work that has no steps for Lightning to stop between."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException


@contextmanager
def stopping_on_sigterm(trainer: Trainer) -> Iterator[None]:
    def stop(number: int, frame: object) -> None:
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(number)  # The processes that Lightning started.
        raise SIGTERMException

    if threading.current_thread() is not threading.main_thread():  # Only that one gets signals.
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
