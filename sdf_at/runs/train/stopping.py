"""Stop at once on SIGTERM, and stop every process when one of them fails."""

import atexit
import faulthandler
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sdf_at.runs.train.lifeline import GRACE_SECONDS, Lifeline

# Holds the first rank's process id, for the processes that Lightning starts from it.
_PARENT = "SDF_AT_FIRST_RANK"
_LOOPBACK = "127.0.0.1"


@contextmanager
def stopping_on_sigterm(trainer: Trainer) -> Iterator[None]:
    """For work that has no steps for Lightning to stop between."""
    before = _swap_sigterm_handler(trainer)
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def _swap_sigterm_handler(trainer: Trainer) -> Any:
    def stop(number: int, frame: object) -> None:
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(number)  # The processes that Lightning started.
        raise SIGTERMException

    is_main = threading.current_thread() is threading.main_thread()  # Only that one gets signals.
    return signal.signal(signal.SIGTERM, stop) if is_main else None


@contextmanager
def stopping_together(trainer: Trainer) -> Iterator[None]:
    """If any rank fails or dies in this block, a rank that does not soon leave it is ended."""
    if trainer.world_size == 1:
        yield
        return
    own: Any = trainer  # Its `callbacks` and its strategy's cluster are not in its type.
    holder = next(one for one in own.callbacks if isinstance(one, HoldLifeline))
    holder.lifeline = lifeline = Lifeline(trainer.global_rank)
    if not own.strategy.cluster_environment.creates_processes_externally:
        os.environ[_PARENT] = str(os.getpid())
    elif _PARENT in os.environ and os.name == "posix":
        lifeline.watch_parent(int(os.environ[_PARENT]))
    atexit.unregister(_limit_the_exit)
    try:
        yield
    except BaseException as error:
        lifeline.fail(_cause(trainer, error))
        atexit.register(_limit_the_exit)
        raise
    finally:
        lifeline.close()
        os.environ.pop(_PARENT, None)


class HoldLifeline(Callback):
    lifeline: Lifeline  # From `stopping_together`.
    _is_connected = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not self._is_connected:
            self._is_connected = True
            host = cast(Any, trainer.strategy).cluster_environment.main_address
            host = _LOOPBACK if trainer.num_nodes == 1 or host == "localhost" else host
            self.lifeline.connect(trainer.world_size, host, trainer.strategy.broadcast)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning's handler starts a collective of its own, which hangs a rank that alone got
        the signal. It also shares a flag before every step, which costs two host syncs."""
        _swap_sigterm_handler(trainer)  # Lightning puts the earlier handler back when it is done.
        loop: Any = trainer.fit_loop.epoch_loop
        loop._broadcast_sigterm_tensor = lambda: None  # noqa: SLF001

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _swap_sigterm_handler(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.lifeline.fail(_cause(trainer, exception))  # Lightning's clean-up may hang too.


def _cause(trainer: Trainer, error: BaseException) -> str:
    if isinstance(error, SIGTERMException):
        return f"rank {trainer.global_rank} got SIGTERM"
    return f"rank {trainer.global_rank} failed with {type(error).__name__}: {error}"


def _limit_the_exit() -> None:
    """At exit, NCCL waits for its peers. This timer needs no Python thread, so it still runs."""
    faulthandler.dump_traceback_later(
        GRACE_SECONDS, exit=True, file=os.open(os.devnull, os.O_WRONLY)
    )
