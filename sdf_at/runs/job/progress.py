"""Show how far a job is, and how long it has left."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from sdf_at.report import format_duration
from sdf_at.runs.job.parts import Part


class Pace:
    """Seconds a pass: a measurement's own once one of its parts is done, or else the job's."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._passes: dict[str, float] = defaultdict(float)

    def note(self, part: Part, seconds: float) -> None:
        self._seconds[part.title] += seconds
        self._passes[part.title] += part.passes

    def seconds_for(self, parts: Sequence[Part]) -> float:
        overall = sum(self._seconds.values()) / sum(self._passes.values())
        own = {title: self._seconds[title] / passes for title, passes in self._passes.items()}
        return sum(part.passes * own.get(part.title, overall) for part in parts)


class JobProgress:
    """A bar in a terminal, and a line for each part in a log."""

    def __init__(self, title: str, pending: Sequence[Part], total: int) -> None:
        self._done, self._total, self._pace = total - len(pending), total, Pace()
        self._passes_left: dict[str, float] = defaultdict(float)
        for part in pending:
            self._passes_left[part.title] += part.passes
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            console=self._console,
            disable=not self._console.is_terminal,
            refresh_per_second=1,
        )
        self._row = self._bar.add_task(title, total=total, completed=self._done, left="")
        self._since = time.monotonic()

    def __enter__(self) -> Self:
        if self._done:
            self._console.print(
                f"Carrying on: {self._done} of {self._total} parts were already done."
            )
        self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.stop()

    def finish(self, part: Part) -> None:
        self._done += 1
        self._passes_left[part.title] -= part.passes
        before, self._since = self._since, time.monotonic()
        self._pace.note(part, self._since - before)
        # Each measurement's remaining parts count as one, so that a long job's estimates are cheap.
        rest = [Part(title, 0, passes, 0, 0) for title, passes in self._passes_left.items()]
        seconds = self._pace.seconds_for(rest)
        left = f"about {format_duration(seconds)} left" if self._done < self._total else "done"
        self._bar.update(self._row, advance=1, left=left)
        if not self._console.is_terminal:
            count = f"{self._done}/{self._total}"
            self._console.print(f"{count} {part.title}, from image {part.start}; {left}")
