"""Stop at once on SIGTERM or Ctrl-C, and stop every process when one of them fails."""

import atexit
import faulthandler
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import distributed

from sdf_at._core.errors import InputError
from sdf_at._core.text import say, shell_command
from sdf_at.experiment.lifeline import GRACE_SECONDS, Lifeline

# Holds the first rank's process id, for the processes that Lightning starts from it.
_PARENT = "SDF_AT_FIRST_RANK"
_LOOPBACK = "127.0.0.1"
_RENDEZVOUS_VARIABLE, _RENDEZVOUS_SECONDS = "SDF_AT_RENDEZVOUS_SECONDS", 300


@contextmanager
def stopping_on_sigterm(trainer: Trainer) -> Iterator[None]:
    with _restoring_signals():
        _stop_on_sigterm(trainer)
        yield


def _stop_on_sigterm(trainer: Trainer) -> None:
    def stop(number: int, frame: object) -> None:
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(number)  # The processes that Lightning started.
        raise SIGTERMException

    _handle(signal.SIGTERM, stop)


def _handle(number: signal.Signals, handler: Any) -> None:
    if threading.current_thread() is threading.main_thread():  # Only that one gets signals.
        signal.signal(number, handler)


@contextmanager
def _restoring_signals() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            _handle(number, handler or signal.SIG_DFL)


@contextmanager
def stopping_together(
    trainer: Trainer, folder: Path | None, finish_files: Callable[[], None]
) -> Iterator[None]:
    """If any rank fails or dies in this block, a rank that does not soon leave it is ended.

    However the block ends, even in a hang, `finish_files` runs before any other rank exits.
    `folder` is what a stopped run could resume.
    """
    lifeline = Lifeline(trainer.global_rank, finish_files)
    # Left to itself, Lightning ends its step first, which can outlast a scheduler's patience.
    alone = stopping_on_sigterm(trainer)
    with _restoring_signals(), _watching(trainer, lifeline) if trainer.world_size > 1 else alone:
        try:
            yield
        except BaseException as error:
            _handle(signal.SIGTERM, signal.SIG_IGN)  # A launcher sends one when it sees a rank die.
            lifeline.fail(_cause(trainer, error))
            with suppress(OSError):  # On a full disk, the first error says more.
                lifeline.close()
            _exit_if_asked_to_stop(error, trainer, folder)
            raise
        lifeline.close()


def _exit_if_asked_to_stop(error: BaseException, trainer: Trainer, folder: Path | None) -> None:
    """With the signal's usual status. Lightning's own is 0 for SIGTERM, and 1 for Ctrl-C."""
    is_sigterm = isinstance(error, SIGTERMException)
    if not is_sigterm and KeyboardInterrupt not in (type(error), type(error.__context__)):
        return
    if trainer.is_global_zero and folder is not None:
        command = shell_command(["sdf-at", "train", "--resume", folder])
        cause = "SIGTERM" if is_sigterm else "Ctrl-C"
        say("", f"Stopped by {cause}. To continue: {command}", stderr=True)
    raise SystemExit(128 + signal.SIGTERM) if is_sigterm else KeyboardInterrupt


@contextmanager
def _watching(trainer: Trainer, lifeline: Lifeline) -> Iterator[None]:
    own: Any = trainer  # Its `callbacks` and its strategy's cluster are not in its type.
    next(one for one in own.callbacks if isinstance(one, HoldLifeline)).lifeline = lifeline
    starts_others = not own.strategy.cluster_environment.creates_processes_externally
    deadline = _rendezvous_deadline(lifeline)
    if starts_others:
        os.environ[_PARENT] = str(os.getpid())
    elif _PARENT in os.environ and os.name == "posix":
        lifeline.watch_parent(int(os.environ[_PARENT]))
    if trainer.num_nodes > 1 or _PARENT not in os.environ:  # Else all are known to be on their way.
        deadline.start()
    atexit.unregister(_limit_the_exit)
    try:
        yield
    except BaseException:
        atexit.register(_limit_the_exit)
        raise
    finally:
        deadline.cancel()
        os.environ.pop(_PARENT, None)


def _rendezvous_deadline(lifeline: Lifeline) -> threading.Timer:
    """torch has one timeout for this and for collectives, which must be allowed hours."""
    text = os.environ.get(_RENDEZVOUS_VARIABLE) or str(_RENDEZVOUS_SECONDS)
    if not text.isdecimal():
        raise InputError(f"{_RENDEZVOUS_VARIABLE} is a whole number of seconds, not {text}.")

    def give_up() -> None:
        if not distributed.is_initialized():
            place = ":".join(os.environ.get(f"MASTER_{part}", "?") for part in ("ADDR", "PORT"))
            lifeline.fail(
                f"the ranks did not all meet at {place} within {text} s. Start every rank, under "
                f"SLURM with srun. If some only start slowly, raise {_RENDEZVOUS_VARIABLE}."
            )

    return threading.Timer(int(text), give_up)


class HoldLifeline(Callback):
    lifeline: Lifeline  # From `stopping_together`.
    _has_met = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._has_met:
            return
        self._has_met, strategy = True, cast(Any, trainer.strategy)
        host = strategy.cluster_environment.main_address
        host = _LOOPBACK if trainer.num_nodes == 1 or host == "localhost" else host
        if self.lifeline.connect(trainer.world_size, host, strategy.broadcast):
            # Lightning watches this list, and would kill the first rank when another one dies.
            watched, strategy.launcher.procs = strategy.launcher.procs, [*strategy.launcher.procs]
            watched.clear()
        _stop_on_sigterm(trainer)  # It is this handler that Lightning puts back after a failure.

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning's handler starts a collective of its own, which hangs a rank that alone got
        the signal. It also shares a flag before every step, which costs two host syncs."""
        _stop_on_sigterm(trainer)
        loop: Any = trainer.fit_loop.epoch_loop
        loop._broadcast_sigterm_tensor = lambda: None  # noqa: SLF001

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _stop_on_sigterm(trainer)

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
