"""Time and peak memory of a call. Memory is read from Linux's /proc."""

import ctypes
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

_M_MMAP_THRESHOLD = -3


def seconds_of(call: Callable[[], object], repeats: int = 1) -> float:
    """The median over the repeats."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def seconds_in_turns(calls: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Each call's median time. They take turns, because a machine's speed drifts."""
    rounds = [{name: seconds_of(call) for name, call in calls.items()} for _ in range(turns + 1)]
    return {name: statistics.median(one[name] for one in rounds[1:]) for name in calls}


def return_freed_memory() -> None:
    """Make resident memory follow live tensors. Call it before any are made."""
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 64 * 1024)


def megabytes(field: str = "VmRSS") -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def peak_megabytes(call: Callable[[], object]) -> float:
    """The most that resident memory rises during the call."""
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes()
    call()
    return megabytes("VmHWM") - before
