"""Perform tasks in this process or in several, and keep each outcome on disk as it comes."""

import multiprocessing
import os
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.queues import Queue
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at._core.files import replacing
from sdf_at.runs.allocator import keep_freed_memory
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.tasks import Task, perform

_worker: tuple[Subject, Settings]


def choose_devices(count: int, accelerator: str) -> list[torch.device]:
    """One GPU for each process where there are GPUs; otherwise processes that share the CPU."""
    if count < 1:
        raise InputError(f"--devices is 1 or more, not {count}.")
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if not gpus and accelerator != "cuda":
        return [torch.device("cpu")] * count
    if count > gpus:
        raise InputError(f"--devices {count} asks for more GPUs than the {gpus} here.")
    return [torch.device("cuda", index) for index in range(count)]


def perform_all(
    files: Mapping[Task, Path], subject: Subject, settings: Settings, devices: list[torch.device]
) -> Iterator[Task]:
    """Write each task's outcome to its file, and yield the task."""
    if len(devices) == 1 or len(files) < 2:
        for task, file in files.items():
            yield _perform_and_store(task, file, subject, settings)
        return
    context = multiprocessing.get_context("spawn")
    free: Queue[torch.device] = context.Queue()
    for device in devices:
        free.put(device)
    start = (settings, free, max(1, torch.get_num_threads() // len(devices)))
    pool = ProcessPoolExecutor(len(devices), context, _start_worker, start)
    try:
        for done in as_completed([pool.submit(_work, task, file) for task, file in files.items()]):
            yield done.result()
    except BrokenProcessPool as error:
        raise OSError(
            "A worker process died, perhaps out of memory. The same command carries on from here."
        ) from error
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _perform_and_store(task: Task, file: Path, subject: Subject, settings: Settings) -> Task:
    outcome = perform(task, subject, settings)
    with replacing(file) as stream:
        torch.save(outcome, stream)
    return task


def _start_worker(settings: Settings, free: "Queue[torch.device]", threads: int) -> None:
    global _worker
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    keep_freed_memory()
    torch.set_num_threads(threads)
    _worker = Subject.load(settings, free.get()), settings


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(task: Task, file: Path) -> Task:
    return _perform_and_store(task, file, *_worker)
