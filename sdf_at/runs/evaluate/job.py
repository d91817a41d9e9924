"""The one evaluation, which serves the command, Python and the end of a run."""

import json
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

from sdf_at._core.files import write_text
from sdf_at._core.records import digest_of
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import Batch, Evaluation, Summary
from sdf_at.runs.evaluate.joining import join_summaries
from sdf_at.runs.evaluate.provenance import computes_the_same, describe_job
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.job.parts import Part, Task, Workers, plan_parts, summarize_parts
from sdf_at.runs.job.progress import JobProgress
from sdf_at.runs.job.running import run_job

_TITLE, _LOGITS = "Evaluating", "logits.json"


class Plan(NamedTuple):
    """What to measure.

    Attributes:
        tasks: The first is the clean accuracy and the checklist, on all the images.
        threats: Those that the verdict is given at, the leading one first.
        union: Those whose union is reported too.
        settings: As results.json holds them.
    """

    tasks: Sequence[Task]
    threats: Sequence[ThreatModel]
    union: Sequence[ThreatModel]
    settings: dict[str, Any]


def perform(subject: Subject, tasks: Sequence[Task], part: Part) -> Any:
    images, labels = subject.batch(part.start, part.stop - part.start)
    batch = Batch(images, labels, part.start == 0, part.start, subject.surrogate)
    return tasks[part.measurement].measurement.run_on(subject.model, batch)


class Job:
    """Measures a subject part by part, and joins the parts into one record."""

    def __init__(self, subject: Subject, plan: Plan, processes: int) -> None:
        self._subject, self._plan = subject, plan
        self._parts, data_hash = plan_parts(plan.tasks), digest_of(subject.image_hashes)
        self.provenance = describe_job(subject, plan.tasks, plan.settings, data_hash, processes)

    def measure(self, folder: Path, workers: Workers, title: str = _TITLE) -> list[Summary]:
        """One for each task. Finished parts are kept in the folder, so that it can carry on."""
        files = self._files(folder)
        reusable = set(files.values()) if self._has_its_parts(folder) else set()
        for outdated in set(folder.glob("*.pt")) - reusable:
            outdated.unlink()
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / _LOGITS, json.dumps(self.provenance.model.logits))
        return summarize_parts(self._plan.tasks, run_job(title, files, workers))

    def measure_in_memory(self, show_progress: bool) -> list[Summary]:
        """In this process, and with no file written."""
        parts, outcomes = self._parts, {}
        with JobProgress(_TITLE, parts, len(parts)) if show_progress else nullcontext() as progress:
            for part in parts:
                outcomes[part] = perform(self._subject, self._plan.tasks, part)
                if progress:
                    progress.finish(part)
        return summarize_parts(self._plan.tasks, outcomes)

    def join(self, summaries: Sequence[Summary]) -> Evaluation:
        plan = self._plan
        return join_summaries(self.provenance, self._subject, plan.threats, plan.union, summaries)

    def _files(self, folder: Path) -> dict[Part, Path]:
        """Each is named by all that it depends on, so other settings may change freely."""
        known = self.provenance
        shared = [known.model.fingerprint, known.environment.versions]
        identities = [task.measurement.identity() for task in self._plan.tasks]
        files = {}
        for part in self._parts:
            images = self._subject.image_hashes[part.start : part.stop]
            name = digest_of([shared, part.title, identities[part.measurement], part.start, images])
            files[part] = folder / f"{name[:16]}.pt"
        return files

    def _has_its_parts(self, folder: Path) -> bool:
        """Those of a model that computes something else, with the same code, are another's."""
        with suppress(OSError, ValueError):
            stored = json.loads((folder / _LOGITS).read_bytes())
            return computes_the_same(self.provenance.model, stored)
        return False
