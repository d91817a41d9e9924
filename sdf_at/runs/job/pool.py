"""One new process for each device. They end with their parent, however that ends."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import cache, partial
from multiprocessing.connection import Connection
from multiprocessing.queues import Queue
from typing import Any

import torch

from sdf_at.runs.allocator import keep_freed_memory
from sdf_at.runs.gpus import check_gpu

_prepared: Callable[[], Any]


def in_new_processes(
    prepare: Callable[[torch.device], Any],
    devices: Sequence[torch.device],
    jobs: Iterable[Callable[..., Any]],
) -> Iterator[Any]:
    """The jobs' results, as they come. `prepare` makes their arguments, once in each process."""
    context = multiprocessing.get_context("spawn")
    free: Queue[torch.device] = context.Queue()
    for device in devices:
        free.put(device)
    leash, held_end = context.Pipe(duplex=False)
    start = (prepare, free, leash, max(1, torch.get_num_threads() // len(devices)))
    pool = ProcessPoolExecutor(len(devices), context, _start_worker, start)
    try:
        for done in as_completed([pool.submit(_work, job) for job in jobs]):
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
    prepare: Callable[[torch.device], Any],
    free: "Queue[torch.device]",
    leash: Connection,
    threads: int,
) -> None:
    global _prepared
    threading.Thread(target=_exit_when_let_go, args=(leash,), daemon=True).start()
    keep_freed_memory()
    torch.set_num_threads(threads)
    # It waits for the first job. An error raised here would be reported as a worker's death.
    _prepared = cache(partial(_prepare_on, free.get(), prepare))


def _prepare_on(device: torch.device, prepare: Callable[[torch.device], Any]) -> Any:
    check_gpu(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)  # Or whatever names no GPU would go to the first.
    return prepare(device)


def _exit_when_let_go(leash: Connection) -> None:
    """The parent's end closes when it gives up, and when it dies."""
    with suppress(EOFError, OSError):
        leash.recv()
    os._exit(1)


def _work(job: Callable[..., Any]) -> Any:
    return job(*_prepared())
