"""Show how far a job is, and how long it has left."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from sdf_at._core.text import say
from sdf_at.report import format_duration
from sdf_at.runs.job.parts import Part, Task


def with_progress(
    finishing: Iterable[Part], title: str, tasks: Sequence[Task], pending: list[Part], total: int
) -> Iterator[Part]:
    """Pass the parts on as they finish, with a bar in a terminal, or a line for each in a log."""
    console, done = Console(stderr=True), total - len(pending)
    if done:
        say(f"Carrying on: {done} of {total} parts were already done.", stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(
        TextColumn(title),
        *columns,
        TextColumn("{task.description}"),
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=1,
    )
    row, pace = bar.add_task("", total=total, completed=done), Pace(tasks, pending)
    with bar:
        since = time.monotonic()
        for count, part in enumerate(finishing, done + 1):
            before, since = since, time.monotonic()
            pace.note(part, since - before)
            left = f"about {format_duration(pace.seconds_left())} left" if count < total else "done"
            bar.update(row, advance=1, description=left)
            if not console.is_terminal:
                name = tasks[part.task].measurement.title
                say(f"{count}/{total} {name}, from image {part.start}; {left}", stderr=True)
            yield part


class Pace:
    """Seconds a pass: a task's own once one of its parts is done, or else the job's."""

    def __init__(self, tasks: Sequence[Task], pending: Iterable[Part]) -> None:
        self._tasks, self._images_left = tasks, Counter[int]()
        self._seconds, self._passes = [0.0] * len(tasks), [0.0] * len(tasks)
        for part in pending:
            self._images_left[part.task] += part.stop - part.start

    def note(self, part: Part, seconds: float) -> None:
        images = part.stop - part.start
        self._images_left[part.task] -= images
        self._seconds[part.task] += seconds
        self._passes[part.task] += images * self._tasks[part.task].measurement.passes

    def seconds_left(self) -> float:
        total, overall = 0.0, sum(self._seconds) / sum(self._passes)
        for task, images in self._images_left.items():
            pace = self._seconds[task] / self._passes[task] if self._passes[task] else overall
            total += images * self._tasks[task].measurement.passes * pace
        return total
