"""Perform a job's parts in this process, or in one new process for each device."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.queues import Queue
from pathlib import Path
from typing import Any

import torch

from sdf_at.runs.allocator import keep_freed_memory
from sdf_at.runs.gpus import check_gpu
from sdf_at.runs.job.parts import Part, store

Performer = Callable[[Any], Any]  # A part, to its outcome.

_perform: Performer


def in_this_process(perform: Performer, files: Mapping[Part, Path]) -> Iterator[Part]:
    for part, file in files.items():
        store(perform(part), file)
        yield part


def in_new_processes(
    prepare: Callable[[torch.device], Performer],
    devices: Sequence[torch.device],
    files: Mapping[Part, Path],
) -> Iterator[Part]:
    """Each process calls `prepare` once, with its device, and then takes whichever part is next."""
    context = multiprocessing.get_context("spawn")
    free: Queue[torch.device] = context.Queue()
    for device in devices:
        free.put(device)
    leash, held_end = context.Pipe(duplex=False)
    start = (prepare, free, leash, max(1, torch.get_num_threads() // len(devices)))
    pool = ProcessPoolExecutor(len(devices), context, _start_worker, start)
    try:
        for done in as_completed([pool.submit(_work, part, file) for part, file in files.items()]):
            yield done.result()
        pool.shutdown()
    except BrokenProcessPool as error:
        raise OSError(
            "A worker process died, perhaps out of memory. The same command carries on from here."
        ) from error
    finally:
        held_end.close()  # Cancelling would stop neither the running parts nor the next few.
        pool.shutdown()


def _start_worker(
    prepare: Callable[[torch.device], Performer],
    free: "Queue[torch.device]",
    leash: Connection,
    threads: int,
) -> None:
    global _perform
    threading.Thread(target=_exit_when_let_go, args=(leash,), daemon=True).start()
    keep_freed_memory()
    torch.set_num_threads(threads)
    try:
        check_gpu(device := free.get())
        if device.type == "cuda":
            torch.cuda.set_device(device)  # Or whatever names no GPU would go to the first.
        _perform = prepare(device)
    except Exception as error:  # Raised here, it would be reported as a worker's death.
        _perform = partial(_fail, error)


def _fail(error: Exception, part: object) -> None:
    raise error


def _exit_when_let_go(leash: Connection) -> None:
    """The parent's end closes when it gives up, and when it dies."""
    with suppress(EOFError, OSError):
        leash.recv()
    os._exit(1)


def _work(part: Part, file: Path) -> Part:
    store(_perform(part), file)
    return part
