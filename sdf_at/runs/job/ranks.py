"""Perform a job's parts in the processes that trained together. Rank 0 leads, and others follow."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import distributed

from sdf_at.runs.job.parts import Part, Performer, store

_SECONDS_BETWEEN_LOOKS = 0.02


def lead(perform: Performer, files: Mapping[Part, Path]) -> Iterator[Part]:
    pending = [(part, file.absolute()) for part, file in files.items()]
    distributed.broadcast_object_list([pending])
    for part, outcome in _work_in_turns(perform, pending):
        store(outcome, files[part])  # Another machine may not see this folder.
        yield part


def follow(perform: Performer) -> None:
    received: list[Any] = [None]
    distributed.broadcast_object_list(received)
    for _ in _work_in_turns(perform, received[0]):
        pass


def _work_in_turns(
    perform: Performer, pending: list[tuple[Part, Path]]
) -> Iterator[tuple[Part, Any]]:
    """Each process takes one part a turn, so none waits longer than another needs for one."""
    rank, processes = distributed.get_rank(), distributed.get_world_size()
    for start in range(0, len(pending), processes):
        turn, outcome = pending[start : start + processes], None
        if rank < len(turn):
            part, file = turn[rank]
            outcome = perform(part)
            with suppress(OSError):  # At once, as a kill may come before the others are done.
                store(outcome, file)
        _wait_for_the_others()
        outcomes: list[Any] = [None] * processes
        distributed.all_gather_object(outcomes, outcome)
        yield from zip((part for part, _ in turn), outcomes, strict=False)


def _wait_for_the_others() -> None:
    """Wait in Python, where a signal's handler can run. Inside a collective it cannot."""
    meeting = distributed.barrier(async_op=True)
    assert meeting is not None
    while not meeting.is_completed():
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    meeting.wait()  # Raises if another process has died.
