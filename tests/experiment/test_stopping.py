"""When one rank fails, the others stop, even from inside a call that never returns."""

import atexit
import os
import queue
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sdf_at.experiment import lifeline, stopping
from sdf_at.experiment.lifeline import Lifeline
from tests.experiment import faults
from tests.helpers import train
from tests.processes import Child, meeting_point

SECONDS_AT_MOST = 30
FAULTS = [
    (faults.lightning, 0, "SIGKILL", "rank 1 stops, as rank 0"),
    (faults.lightning, 1, "SIGKILL", "rank 0 stops, as rank 1 was killed"),
    (faults.two_torchruns, 1, "exception", "rank 0 stops, as rank 1 failed with CrashError: on pu"),
    (faults.two_torchruns, 1, "SIGTERM", "rank 0 stops, as rank 1 got SIGTERM"),
    (faults.slurm_script, 0, "exception", "rank 1 stops, as rank 0 failed with CrashError"),
    (faults.slurm_script, 1, "SIGKILL", "rank 0 stops, as rank 1 was killed"),
]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return {fault: tmp_path_factory.mktemp("fault") for fault in FAULTS}


@pytest.fixture(scope="module")
def outcomes(folders):
    """All at once, as most of their time is spent waiting."""
    with ThreadPoolExecutor(len(FAULTS)) as pool:
        return {
            fault: pool.submit(faults.fail_one_rank, *fault[:3], folders[fault], SECONDS_AT_MOST)
            for fault in FAULTS
        }


@pytest.mark.parametrize("fault", FAULTS, ids=lambda f: f"{f[0].__name__}-rank{f[1]}-{f[2]}")
def test_both_ranks_are_soon_gone_and_say_why(outcomes, folders, fault):
    seconds, output = outcomes[fault].result()
    assert seconds is not None and fault[3] in output, output
    if fault[1:3] != (0, "SIGKILL"):
        assert (folders[fault] / "run" / "report.html").exists(), output


def wait_alone(folder):
    stopping.GRACE_SECONDS = lifeline.GRACE_SECONDS = 0.2
    train(folder, "--trainer.num_nodes=2")


@pytest.mark.parametrize("rank", "01")
def test_a_rendezvous_that_nobody_answers(rank, tmp_path):
    variables = {**meeting_point(), "NODE_RANK": rank, "SDF_AT_RENDEZVOUS_SECONDS": "1"}
    child = Child(wait_alone, tmp_path, environment=variables)
    child.process.join(10 * SECONDS_AT_MOST)
    child.process.kill()
    assert child.process.exitcode == 1 and "did not all meet at 127.0.0.1:" in child.output


@pytest.fixture
def exits(monkeypatch):
    """Stands in for the end of a process, so that several ranks fit in this one."""
    ended = queue.Queue()
    monkeypatch.setattr(os, "_exit", ended.put)
    monkeypatch.setattr(lifeline, "GRACE_SECONDS", 0.2)
    return ended


def connected(count, on_sharing=lambda port: None, finish_files=lambda: None):
    ranks = [Lifeline(0, finish_files), *(Lifeline(rank) for rank in range(1, count))]
    shared = queue.Queue()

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
    with ThreadPoolExecutor(1) as pool:
        pool.submit(ranks[first].close)
        with pytest.raises(queue.Empty):
            exits.get(timeout=1)
        ranks[1 - first].close()


def test_when_all_fail_the_first_rank_finishes_its_files_before_another_leaves(exits):
    events = []
    ranks = connected(2, finish_files=lambda: (time.sleep(1), events.append("files")))

    def fail(rank):
        rank.fail("a bug")
        rank.close()
        events.append("left")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fail, ranks))
    assert events == ["files", "left", "left"] and exits.empty()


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
