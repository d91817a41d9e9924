"""Give work on the CPU no more threads than it can use.

Threads meet after every operator. On small tensors that costs more than it gains, and on a busy
machine they spin while the system has set one of them aside, which makes a run many times slower.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from sdf_at._core.model_access import frozen

_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
# Of one batch's forward pass: a few milliseconds of one core.
_OPERATIONS_A_THREAD = 250_000_000


def choose_threads(
    model: nn.Module, shape: tuple[int, ...], batch_size: int, processes: int = 1
) -> int | None:
    """For a model on the CPU, with `batch_size` images in each of this machine's `processes`.

    The number follows from sizes and never from a timing, as results depend on it in their last
    bits. It is None where the user has chosen one.
    """
    if _is_chosen_by_the_user():
        return None
    most = torch.get_num_threads() // processes
    with using_threads(1):
        operations = _count_operations(model, shape) * batch_size
    return max(1, min(operations // _OPERATIONS_A_THREAD, most) if operations else most)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    if threads is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    os.environ[_VARIABLES[0]] = str(threads)  # Lightning's launcher would choose again otherwise.
    try:
        yield
    finally:
        os.environ.pop(_VARIABLES[0], None)
        torch.set_num_threads(before)


def _is_chosen_by_the_user() -> bool:
    """By a variable, or by `torch.set_num_threads` with a number that torch would not choose."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = torch.get_num_interop_threads()
    defaults = {cores, cpus} | ({cpus // 2} if cpus < (os.cpu_count() or 1) else set())
    return any(name in os.environ for name in _VARIABLES) or torch.get_num_threads() not in defaults


def _count_operations(model: nn.Module, shape: tuple[int, ...]) -> int:
    """For one image, or 0 if they cannot be counted."""
    counter = FlopCounterMode(display=False)
    try:
        with frozen(model), torch.random.fork_rng([]), counter:
            model(torch.full((2, *shape), 0.5))
    except Exception:  # If the model itself is at fault, the work that follows says so.
        return 0
    return counter.get_total_flops() // 2
