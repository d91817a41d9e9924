"""When one rank fails, the others stop, even from inside a call that never returns."""

import atexit
import os
import queue
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from sdf_at.runs.train import lifeline, stopping
from sdf_at.runs.train.lifeline import Lifeline
from tests.processes import Child
from tests.runs.train import faults

SECONDS_AT_MOST = 30
FAULTS = [
    (faults.lightning, 0, "SIGKILL", "rank 1 stops, as rank 0"),
    (faults.two_torchruns, 1, "exception", "rank 0 stops, as rank 1 failed with CrashError: on pu"),
    (faults.two_torchruns, 1, "SIGTERM", "rank 0 stops, as rank 1 got SIGTERM"),
    (faults.slurm_script, 0, "exception", "rank 1 stops, as rank 0 failed with CrashError"),
    (faults.slurm_script, 1, "SIGKILL", "rank 0 stops, as rank 1 was killed"),
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """All at once, as most of their time is spent waiting."""
    with ThreadPoolExecutor(len(FAULTS)) as pool:
        return {
            fault: pool.submit(
                faults.fail_one_rank, *fault[:3], tmp_path_factory.mktemp("fault"), SECONDS_AT_MOST
            )
            for fault in FAULTS
        }


@pytest.mark.parametrize("fault", FAULTS, ids=lambda f: f"{f[0].__name__}-rank{f[1]}-{f[2]}")
def test_both_ranks_are_soon_gone_and_say_why(outcomes, fault):
    seconds, output = outcomes[fault].result()
    assert seconds is not None and fault[3] in output, output


@pytest.fixture
def exits(monkeypatch):
    """Stands in for the end of a process, so that several ranks fit in this one."""
    ended = queue.Queue()
    monkeypatch.setattr(os, "_exit", ended.put)
    monkeypatch.setattr(lifeline, "GRACE_SECONDS", 0.2)
    return ended


def connected(count, on_sharing=lambda port: None):
    ranks, shared = [Lifeline(rank) for rank in range(count)], queue.Queue()

    def share(value):
        if value is None:
            return shared.get()
        on_sharing(value[0])
        for _ in ranks[1:]:
            shared.put(value)
        return value

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda rank: rank.connect(count, "127.0.0.1", share), ranks))
    return ranks


def test_the_first_rank_passes_bad_news_on(exits, capsys):
    ranks = connected(3)
    ranks[2].fail("rank 2 ran out of memory")
    ranks[2].close()
    assert [exits.get(timeout=20), exits.get(timeout=20)] == [1, 1]
    assert "rank 1 stops, as rank 2 ran out of memory" in capsys.readouterr().err


@pytest.mark.parametrize("first", [0, 1])
def test_a_rank_that_finishes_ends_no_other(exits, first):
    ranks = connected(2)
    ranks[first].close()
    with pytest.raises(queue.Empty):
        exits.get(timeout=1)
    ranks[1 - first].close()


def test_a_stray_connection_is_not_taken_for_a_rank(exits):
    ranks = connected(2, lambda port: socket.create_connection(("127.0.0.1", port)).close())
    with pytest.raises(queue.Empty):
        exits.get(timeout=1)
    for rank in ranks:
        rank.close()


def test_a_rank_whose_parent_died_before_they_met(exits, capsys):
    Lifeline(1).watch_parent(os.getppid() + 1)
    assert exits.get(timeout=20) == 1 and "rank 0 is gone" in capsys.readouterr().err


def hang_at_exit():
    stopping.GRACE_SECONDS = 0.2
    atexit.register(faults.never_return)
    atexit.register(stopping._limit_the_exit)
    atexit._run_exitfuncs()


def test_a_failed_rank_does_not_hang_at_exit():
    process = Child(hang_at_exit).process
    process.join(SECONDS_AT_MOST)
    process.kill()
    assert process.exitcode == 1
