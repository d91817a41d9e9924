"""The one evaluation, which serves the command, Python and the end of a run."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sdf_at._core.files import write_text
from sdf_at._core.records import digest_of
from sdf_at._core.threat import ThreatModel, threat_models
from sdf_at.evaluation import (
    Batch,
    Evaluation,
    MinimumNorm,
    SuiteAccuracy,
    Summary,
    check_attackable,
)
from sdf_at.runs.evaluate.joining import join_summaries
from sdf_at.runs.evaluate.provenance import computes_the_same, describe_job
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import FIRST_IMAGES, Subject
from sdf_at.runs.job.parts import Part, Task, Workers, fetch, parts_of
from sdf_at.runs.job.progress import with_progress

_TITLE, _LOGITS = "Evaluating", "logits.json"


class Plan(NamedTuple):
    """What to measure.

    Attributes:
        tasks: The first is the clean accuracy and the checklist, on all the images.
        threats: Those that the verdict is given at, the leading one first.
        union: Those whose union is reported too.
        settings: As results.json holds them.
    """

    tasks: list[Task]
    threats: Sequence[ThreatModel]
    union: Sequence[ThreatModel]
    settings: dict[str, Any]


def plan_of(subject: Subject, settings: Settings) -> Plan:
    """For the command and for Python. A model that no attack of theirs can reach is refused."""
    tasks = subject.tasks(settings)
    if subject.surrogate is None and _needs_gradients(tasks):
        check_attackable(subject.model, subject.batch(0, FIRST_IMAGES)[0])
    return Plan(tasks, threat_models(settings.threat), settings.union, settings.recorded())


def _needs_gradients(tasks: list[Task]) -> bool:
    """Whether there are attacks, and all are ours. One of the user's own may need none."""
    are_own = []
    for one, _, _ in tasks:
        if isinstance(one, MinimumNorm):
            are_own.append(":" in one.attack)
        elif isinstance(one, SuiteAccuracy) and any(one.epsilons):
            are_own.append(one.plan.has_own_attack)
    return bool(are_own) and not any(are_own)


def perform(subject: Subject, tasks: Sequence[Task], part: Part) -> list[Any]:
    measurement, _, batch_size = tasks[part.task]
    images, labels = subject.images.batch(torch.arange(part.start, part.stop))
    at_once = min(batch_size, len(labels))
    batch = Batch(images, labels, part.start == 0, part.start, subject.surrogate, at_once)
    return measurement.run_within_memory(subject.model, batch)


class Job:
    """Measures a subject part by part, and joins the parts into one record."""

    def __init__(self, subject: Subject, plan: Plan, processes: int) -> None:
        self._subject, self._plan = subject, plan
        self._parts, data_hash = parts_of(plan.tasks), digest_of(subject.image_hashes)
        self.provenance = describe_job(subject, plan.tasks, plan.settings, data_hash, processes)

    def measure(self, folder: Path, workers: Workers, title: str = _TITLE) -> list[Summary]:
        """One for each task. Finished parts are kept in the folder, so that it can carry on."""
        files = self._files(folder)
        reusable = set(files.values()) if self._has_its_parts(folder) else set()
        for outdated in set(folder.glob("*.pt")) - reusable:
            outdated.unlink()
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / _LOGITS, json.dumps(self.provenance.model.logits))
        outcomes = {part: fetch(file) for part, file in files.items()}
        pending = {part: file for part, file in files.items() if outcomes[part] is None}
        tasks = self._plan.tasks
        for part in with_progress(workers(pending), title, tasks, list(pending), len(files)):
            outcomes[part] = fetch(files[part])
            if outcomes[part] is None:
                raise OSError(f"{files[part]} was written, but cannot be read back.")
        return self._summaries(outcomes)

    def measure_in_memory(self, show_progress: bool) -> list[Summary]:
        """In this process, and with no file written."""
        tasks, parts, outcomes = self._plan.tasks, self._parts, {}

        def work() -> Iterator[Part]:
            for part in parts:
                outcomes[part] = perform(self._subject, tasks, part)
                yield part

        list(with_progress(work(), _TITLE, tasks, parts, len(parts)) if show_progress else work())
        return self._summaries(outcomes)

    def _summaries(self, outcomes: dict[Part, list[Any]]) -> list[Summary]:
        """That of a task with no images is empty."""
        summaries = []
        for index, task in enumerate(self._plan.tasks):
            own = [one for part in self._parts if part.task == index for one in outcomes[part]]
            summaries.append(task.measurement.summarize(own) if own else Summary([]))
        return summaries

    def join(self, summaries: Sequence[Summary]) -> Evaluation:
        plan = self._plan
        return join_summaries(self.provenance, self._subject, plan.threats, plan.union, summaries)

    def _files(self, folder: Path) -> dict[Part, Path]:
        """Each is named by all that it depends on, so other settings may change freely."""
        known = self.provenance
        shared = [known.model.fingerprint, known.environment.versions]
        identities = [[one.title, one.identity(), size] for one, _, size in self._plan.tasks]
        files = {}
        for part in self._parts:
            images = self._subject.image_hashes[part.start : part.stop]
            name = digest_of([shared, identities[part.task], part.start, images])
            files[part] = folder / f"{name[:16]}.pt"
        return files

    def _has_its_parts(self, folder: Path) -> bool:
        """Those of a model that computes something else, with the same code, are another's."""
        with suppress(OSError, ValueError):
            stored = json.loads((folder / _LOGITS).read_bytes())
            return computes_the_same(self.provenance.model, stored)
        return False
