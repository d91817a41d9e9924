"""Which devices an evaluation uses, and how its tasks reach them."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.tasks import Task, perform
from sdf_at.runs.job.pool import Performer, in_new_processes, in_this_process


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
    subject: Subject, settings: Settings, devices: list[torch.device], files: Mapping[Task, Path]
) -> Iterator[Task]:
    if len(devices) == 1 or len(files) < 2:
        return in_this_process(lambda task: perform(task, subject, settings), files)
    return in_new_processes(partial(_prepare, settings), devices, files)


def _prepare(settings: Settings, device: torch.device) -> Performer:
    return partial(perform, subject=Subject.load(settings, device), settings=settings)
