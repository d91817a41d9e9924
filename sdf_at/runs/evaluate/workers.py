"""Which devices an evaluation uses, and how its parts reach them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.errors import InputError
from sdf_at.runs.evaluate.job import perform
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.gpus import OTHER_GPU, check_gpu, check_gpu_driver
from sdf_at.runs.job.parts import Part, Task, store
from sdf_at.runs.job.pool import in_new_processes

_CPU = torch.device("cpu")


def choose_devices(count: int, accelerator: str) -> list[torch.device]:
    """One GPU for each process where there are GPUs; otherwise processes that share the CPU."""
    if count < 1:
        raise InputError(f"--devices is 1 or more, not {count}.")
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if not gpus and accelerator != "cuda":
        return [_CPU] * count
    if count > gpus:
        raise InputError(f"--devices {count} asks for more GPUs than the {gpus} here.")
    check_gpu_driver()
    if count == 1:  # Else each worker checks its own.
        check_gpu(torch.device("cuda", 0))
    return [torch.device("cuda", index) for index in range(count)]


def load_for_parent(settings: Settings, devices: list[torch.device]) -> Subject:
    """With several GPUs, the parent only checks and joins, so it leaves them to the workers."""
    if len(devices) > 1 and devices[0] != _CPU:
        with suppress(InputError):  # The model may run on GPUs alone.
            return Subject.load(settings, _CPU)
    return _load(settings, devices[0])


def _load(settings: Settings, device: torch.device) -> Subject:
    try:
        return Subject.load(settings, device)
    except torch.OutOfMemoryError as error:
        raise InputError(f"The model does not fit on {device}. {OTHER_GPU}") from error


def on_devices(
    subject: Subject,
    settings: Settings,
    devices: list[torch.device],
    jobs: Iterable[Callable[[Subject, list[Task]], Any]],
) -> Iterator[Any]:
    """The jobs' results, as they come. With several devices, each gets a worker's own subject."""
    if len(devices) == 1:
        tasks = subject.tasks(settings)
        return (job(subject, tasks) for job in jobs)
    return in_new_processes(partial(_load_the_same, settings, subject.identity()), devices, jobs)


def perform_all(
    subject: Subject, settings: Settings, devices: list[torch.device], files: Mapping[Part, Path]
) -> Iterator[Part]:
    jobs = [partial(_perform_into, file, part) for part, file in files.items()]
    return on_devices(subject, settings, devices, jobs)


def _perform_into(file: Path, part: Part, subject: Subject, tasks: list[Task]) -> Part:
    store(perform(subject, tasks, part), file)
    return part


def _load_the_same(
    settings: Settings, identity: str, device: torch.device
) -> tuple[Subject, list[Task]]:
    """A model need not be picklable, so each worker loads it."""
    subject = _load(settings, device)
    if subject.identity() != identity:
        raise InputError(
            "A worker process loaded another model than the first process: its file changed, or "
            "its factory is random. Use --devices 1."
        )
    return subject, subject.tasks(settings)
