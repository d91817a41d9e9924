"""Run a function in a process of its own, forked from one that has made the slow imports."""

import atexit
import multiprocessing.connection
import os
import pickle
import socket
import sys
import tempfile
from pathlib import Path

import torch

CONTEXT = multiprocessing.get_context("forkserver")
_SLOW_IMPORTS = "sdf_at.experiment.train sdf_at.runs.evaluate sklearn.datasets pytest"
_SLOW_IMPORTS += " matplotlib.figure pyautoattack torch._dynamo torch.distributed.run"
_SLOW_IMPORTS += " torch.distributed.tensor"
CONTEXT.set_forkserver_preload(_SLOW_IMPORTS.split())
_SECONDS_AT_MOST = 900


class Child:
    """`function(*arguments)`, with this process's environment plus `environment`."""

    def __init__(self, function, *arguments, environment=None):
        self._folder = tempfile.TemporaryDirectory()
        folder, environment = Path(self._folder.name), {**os.environ, **(environment or {})}
        self._log, self._result = folder / "log", folder / "result"
        self._log.touch()
        job = (function, arguments, environment, self._log, self._result)
        self.process = CONTEXT.Process(target=_serve, args=job)
        self.process.start()

    @property
    def output(self):
        return self._log.read_text()

    def result(self):
        """What the function returned. If it failed, its output is in the test's report."""
        self.process.join(_SECONDS_AT_MOST)
        self.process.kill()
        print(self.output)
        assert self.process.exitcode == 0, self.output[-3000:]
        return pickle.loads(self._result.read_bytes())


def _serve(function, arguments, environment, log, result):
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(1)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.stdout = sys.stderr = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
    result.write_bytes(pickle.dumps(function(*arguments)))


def reserved_port():
    """A port on loopback that a server may ask for, and that the system gives to nobody else.

    A port that is merely free can go to another test's connection before rank 0 listens on it.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    atexit.register(holder.close)
    return holder.getsockname()[1]


def meeting_point():
    """The variables that tell ranks where to meet."""
    port = reserved_port()
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": interface}


def results_of_two_ranks(function, *arguments):
    """Each is started as by a launcher that does nothing else. One that fails ends the other."""
    place = meeting_point()
    ranks = [
        Child(function, *arguments, environment={**place, "LOCAL_RANK": rank}) for rank in "01"
    ]
    try:
        sentinels = [rank.process.sentinel for rank in ranks]
        ended = multiprocessing.connection.wait(sentinels, _SECONDS_AT_MOST)
        for rank in ranks:
            if rank.process.sentinel in ended:
                rank.result()
        return [rank.result() for rank in ranks]
    finally:
        for rank in ranks:
            rank.process.kill()
