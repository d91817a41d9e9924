"""Which devices an evaluation uses, and how its parts reach them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

import torch

from sdf_at._core.errors import InputError
from sdf_at.runs.evaluate.job import perform
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.gpus import check_gpu, check_gpu_driver
from sdf_at.runs.job.parts import Part
from sdf_at.runs.job.pool import Performer, in_new_processes, in_this_process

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
    return Subject.load(settings, devices[0])


def perform_all(
    subject: Subject, settings: Settings, devices: list[torch.device], files: Mapping[Part, Path]
) -> Iterator[Part]:
    if len(devices) == 1 or not files:
        return in_this_process(partial(perform, subject, subject.tasks(settings)), files)
    return in_new_processes(partial(_prepare, settings, subject.identity()), devices, files)


def _prepare(settings: Settings, identity: str, device: torch.device) -> Performer:
    """A model need not be picklable, so each worker loads it, and checks that it got the same."""
    subject = Subject.load(settings, device)
    if subject.identity() != identity:
        return _refuse  # An error raised here would be reported as a worker's death.
    return partial(perform, subject, subject.tasks(settings))


def _refuse(part: Part) -> NoReturn:
    raise InputError(
        "A worker process loaded another model than the first process: its file changed, its "
        "factory is random, or a guess came out otherwise. Use --devices 1."
    )
