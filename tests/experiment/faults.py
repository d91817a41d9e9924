"""Start two ranks under each launcher, fail one, and hang the other as NCCL would."""

import ctypes
import fcntl
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

from lightning import Callback
from torch.distributed import run as torchrun

from tests.helpers import ROOT, TINY_CONFIG, CrashError
from tests.processes import Child, meeting_point

SCRIPT = str(ROOT / "train.py")
_SECONDS_TO_START = 600


class Fault(Callback):
    """Each rank locks a file, which the system unlocks when that rank is gone."""

    def __init__(self, rank: int, kind: str):
        self._rank, self._kind = rank, kind

    def on_before_backward(self, trainer, pl_module, loss):
        if trainer.current_epoch == 0:  # So that there is something to report.
            return
        folder = Path(os.environ["FAULT_FOLDER"])
        held = os.open(folder / f"{trainer.global_rank}.lock", os.O_CREAT | os.O_WRONLY)
        fcntl.flock(held, fcntl.LOCK_EX)
        (folder / f"{trainer.global_rank}.pid").write_text(str(os.getpid()))
        trainer.strategy.barrier()
        if trainer.global_rank != self._rank:
            never_return()
        (folder / "failed").touch()
        if self._kind == "exception":
            raise CrashError("on purpose")
        os.kill(os.getpid(), getattr(signal, self._kind))
        time.sleep(_SECONDS_TO_START)


def never_return():
    """A deadlock in C, where no signal's Python handler can run."""
    library, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(128)
    library.pthread_mutex_init(mutex, None)
    while True:
        library.pthread_mutex_lock(mutex)


def _run_script(arguments):
    sys.argv, sys.modules["__main__"].__spec__ = [SCRIPT, *arguments], None
    runpy.run_path(SCRIPT, run_name="__main__")


def _tiny(folder):
    return ["--config", TINY_CONFIG, "--output", str(folder / "run")]


def lightning(folder, flags, place):
    arguments = [*_tiny(folder), *flags, "--trainer.devices=2"]
    return [Child(_run_script, arguments, environment=place)]


def two_torchruns(folder, flags, place):
    """As on two machines, where neither launcher sees the other's rank."""
    options = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={place['MASTER_PORT']}"]
    options += ["--local-addr=127.0.0.1", "--run-path", "--start-method=fork", SCRIPT]
    options += [*_tiny(folder), *flags, "--trainer.num_nodes=2"]
    return [
        Child(torchrun.main, [f"--node-rank={node}", *options], environment=place) for node in "01"
    ]


def slurm_script(folder, flags, place):
    """Runs the example's command as two tasks. This srun stops neither of them."""
    job = {"SLURM_JOB_ID": "7", "SLURM_NNODES": "2", "SLURM_NTASKS": "2", "SLURM_STEP_ID": "0"}
    job |= {"SLURM_NTASKS_PER_NODE": "1", "SLURM_LOCALID": "0", **place}
    script = f'srun() {{ echo "$@"; }}; source "{ROOT}/docs/examples/slurm.sh"'
    words = subprocess.check_output(["bash", "-c", script], env=os.environ | job, text=True).split()
    assert words[1:5] == ["--kill-on-bad-exit=0", "--wait=180", "sdf-at", "train"]
    arguments = [*_tiny(folder), *words[words.index("--trainer.num_nodes") :], *flags]
    return [
        Child(_run_script, arguments, environment=job | {"SLURM_PROCID": n, "SLURM_NODEID": n})
        for n in "01"
    ]


def fail_one_rank(launcher, rank, kind, folder, patience):
    """Returns the seconds until both ranks were gone, or None, and all that they printed."""
    fault = {"class_path": f"{__name__}.Fault", "init_args": {"rank": rank, "kind": kind}}
    place = meeting_point() | {"FAULT_FOLDER": str(folder)}
    children = launcher(folder, [f"--trainer.callbacks+={fault}"], place)
    try:
        failed = folder / "failed"
        _wait(lambda: failed.exists() or children[0].process.exitcode, _SECONDS_TO_START)
        assert failed.exists(), children[0].output
        are_gone = _wait(lambda: not _living(folder), patience)
        seconds = time.time() - failed.stat().st_mtime if are_gone else None
        return seconds, "".join(child.output for child in children)
    finally:
        for pid in _living(folder):
            os.kill(pid, signal.SIGKILL)
        for child in children:
            child.process.kill()


def _living(folder):
    pids = []
    for file in folder.glob("*.pid"):
        with file.with_suffix(".lock").open() as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                pids.append(int(file.read_text()))
    return pids


def _wait(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.2)
    return condition()
