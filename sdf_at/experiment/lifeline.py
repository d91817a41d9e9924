"""End this process when another of its run has failed, whatever this one is waiting for.

A collective under NCCL does not notice that its peer is gone. A plain connection does: the system
closes it when its process dies. So each rank holds one to the first, which passes bad news on.
The first rank is the last to leave, as a launcher may kill all ranks once one has exited.
"""

import ipaddress
import os
import secrets
import socket
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sdf_at._core.text import say

# Long enough for ranks that fail together to stop in good order.
GRACE_SECONDS = 15.0
_SECONDS_FOR_LAST_FILES = 120.0
_SECONDS_TO_CONNECT = 30.0
_SECONDS_BETWEEN_LOOKS = 0.5
_FINISHED = "finished"
_LONGEST_LINE = 2000
# The system gives up on a machine that is silent for 60 + 6 × 10 s, so a short outage ends nothing.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}

_all_lines: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()


def _close_inherited_lines() -> None:
    """A forked data worker would hold a dead rank's connection open."""
    for line in list(_all_lines):
        line.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_lines)


class Lifeline:
    """After bad news, the process has `GRACE_SECONDS` to call `close`. Then it is ended.

    Either way, `finish_files` is called once, though perhaps in another thread.
    """

    def __init__(self, rank: int, finish_files: Callable[[], None] = lambda: None) -> None:
        self._rank, self._lines, self._finish_files = rank, list[socket.socket](), finish_files
        self._closed, self._first_news = threading.Event(), threading.Lock()
        self._leaving, self._first_rank_left = threading.Lock(), threading.Event()

    def connect(self, ranks: int, host: str, share: Callable[[Any], Any]) -> bool:
        """Every rank calls this. `host` is the first one's, and `share` broadcasts from there."""
        listener = _listen(host, ranks) if self._rank == 0 else None
        port, token = share(listener and (listener.getsockname()[1], secrets.token_hex(16)))
        try:
            if listener is None:
                line = socket.create_connection((host, port), _SECONDS_TO_CONNECT)
                _send(line, f"{token} {self._rank}")
                self._watch(line, "0")
            else:
                with listener:
                    self._admit(listener, token, ranks - 1)
        except OSError as error:
            warnings.warn(
                f"Rank {self._rank} cannot watch the others through port {port} of {host} "
                f"({error}). If one fails, only the launcher can stop the rest.",
                stacklevel=1,
            )
            return False
        return True

    def watch_parent(self, pid: int) -> None:
        """For the time before the ranks have met, where the first rank started this one."""

        def watch() -> None:
            while not self._closed.wait(_SECONDS_BETWEEN_LOOKS):
                if os.getppid() != pid:
                    return self.fail("rank 0 is gone")

        threading.Thread(target=watch, daemon=True).start()

    def fail(self, cause: str) -> None:
        """Tell the others, and start this process's own time of grace."""
        if self._closed.is_set() or not self._first_news.acquire(blocking=False):
            return
        self._tell_all(cause)
        threading.Thread(target=self._exit_unless_closed, args=(cause,), daemon=True).start()

    def close(self) -> None:
        self._leaving.acquire()  # For ever, if the time of grace is over: the process is ending.
        self._closed.set()
        try:
            self._finish_files()
        finally:
            if is_well := self._first_news.acquire(blocking=False):
                self._tell_all(_FINISHED)
            self._hang_up(is_well)

    def _hang_up(self, is_well: bool) -> None:
        if self._rank and self._lines:
            self._first_rank_left.wait(None if is_well else GRACE_SECONDS + _SECONDS_FOR_LAST_FILES)
        for line in self._lines:
            with suppress(OSError), line:
                line.shutdown(socket.SHUT_RDWR)

    def _admit(self, listener: socket.socket, token: str, count: int) -> None:
        deadline = time.monotonic() + _SECONDS_TO_CONNECT
        while len(self._lines) < count:
            if (seconds := deadline - time.monotonic()) <= 0:
                raise TimeoutError("timed out")
            listener.settimeout(seconds)
            line = listener.accept()[0]
            line.settimeout(seconds)
            given, _, rank = _receive(line).partition(" ")
            if given == token:
                self._watch(line, rank)
            else:
                line.close()

    def _watch(self, line: socket.socket, rank: str) -> None:
        def watch() -> None:
            if (news := _receive(line)) != _FINISHED:
                self.fail(news or f"rank {rank} was killed, or its machine is gone")
            if rank == "0":
                _receive(line)  # Nothing more comes, so this ends when it hangs up.
                self._first_rank_left.set()

        line.settimeout(None)
        line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self._lines.append(line)
        _all_lines.add(line)
        threading.Thread(target=watch, daemon=True).start()

    def _tell_all(self, news: str) -> None:
        for line in self._lines:
            with suppress(OSError):
                _send(line, news)

    def _exit_unless_closed(self, cause: str) -> None:
        if not self._closed.wait(GRACE_SECONDS) and self._leaving.acquire(blocking=False):
            with suppress(OSError):
                say("", f"error: rank {self._rank} stops, as {cause}", stderr=True)
            (finishing := threading.Thread(target=self._finish_files, daemon=True)).start()
            finishing.join(_SECONDS_FOR_LAST_FILES)
            self._hang_up(is_well=False)
            os._exit(1)


def _listen(host: str, ranks: int) -> socket.socket:
    """On every interface only for other machines, which may know this one by any address."""
    with suppress(ValueError):
        if ipaddress.IPv4Address(host).is_loopback:
            return socket.create_server((host, 0), backlog=ranks)
    if socket.has_dualstack_ipv6():
        options: dict[str, Any] = {"family": socket.AF_INET6, "dualstack_ipv6": True}
        return socket.create_server(("", 0), backlog=ranks, **options)
    return socket.create_server(("", 0), backlog=ranks)


def _send(line: socket.socket, text: str) -> None:
    line.sendall(" ".join(text.split()).encode(errors="replace")[: _LONGEST_LINE - 1] + b"\n")


def _receive(line: socket.socket) -> str:
    """One line of text, or as much of it as came before the connection closed."""
    received = bytearray()
    with suppress(OSError):
        while len(received) < _LONGEST_LINE and (byte := line.recv(1)) not in (b"", b"\n"):
            received += byte
    return received.decode(errors="replace")
