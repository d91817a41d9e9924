"""A whole evaluation, which carries on where it stopped."""

import shutil
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.files import make_output_folder
from sdf_at._core.records import joined, on_cpu
from sdf_at.evaluation import Evaluation, chance_warnings, measuring, predict
from sdf_at.runs.evaluate.folders import choose_folder, parts_folder
from sdf_at.runs.evaluate.joining import join_outcomes
from sdf_at.runs.evaluate.provenance import describe_job
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.survey import Survey, plan_survey
from sdf_at.runs.evaluate.tasks import Task, plan
from sdf_at.runs.evaluate.workers import load_for_parent, perform_all, perform_part
from sdf_at.runs.job.progress import JobProgress
from sdf_at.runs.job.running import run_job
from sdf_at.runs.threads import choose_threads, using_threads

_IMAGES_IN_A_FIRST_LOOK = 100
_TITLE = "Evaluating"


class Evaluator:
    """Loads and checks everything at once; `run` does the long work."""

    def __init__(
        self, settings: Settings, devices: list[torch.device], subject: Subject | None = None
    ) -> None:
        self._settings, self._devices = settings, devices
        self._subject = subject or load_for_parent(settings, devices)
        self._provenance = describe_job(settings, self._subject, devices)
        self._surveys = plan_survey(len(self._subject.images), settings.batch_size)
        self._tasks = plan(settings, len(self._subject.images))

    def early_warnings(self) -> list[str]:
        """What the user should hear before the long work, from a look at the first images."""
        subject = self._subject
        images, labels = subject.batch(0, _IMAGES_IN_A_FIRST_LOOK)
        with measuring(subject.model):
            predicted = predict(subject.model, images, self._settings.batch_size)
        near_chance = chance_warnings(predicted.cpu(), labels.cpu(), len(subject.class_names))
        return subject.notes + [f"The first {len(labels)} images: {text}" for text in near_chance]

    def choose_folder(self, output: Path | None) -> Path:
        return choose_folder(output, self._provenance)

    def run(self, folder: Path) -> Evaluation:
        make_output_folder(folder)
        parts = parts_folder(folder, self._provenance.job)
        files: dict[Survey | Task, Path] = {
            part: parts / f"clean-{part.start}.pt" for part in self._surveys
        }
        files |= {task: parts / f"{number}.pt" for number, task in enumerate(self._tasks)}
        crew = partial(perform_all, self._subject, self._settings, self._devices)
        with using_threads(self._threads()):
            return self._join(run_job(_TITLE, files, crew))

    def _threads(self) -> int | None:
        if self._devices[0].type != "cpu":
            return None
        shape = tuple(self._subject.batch(0, 1)[0].shape[1:])
        at_once = self._settings.batch_size * len(self._devices)  # The workers share them out.
        return choose_threads(self._subject.model, shape, at_once)

    def run_in_memory(self, show_progress: bool) -> Evaluation:
        """In this process, and with no file written."""
        parts: list[Survey | Task] = [*self._surveys, *self._tasks]
        outcomes = {}
        with JobProgress(_TITLE, parts, len(parts)) if show_progress else nullcontext() as progress:
            for part in parts:
                outcomes[part] = on_cpu(perform_part(part, self._subject, self._settings))
                if progress:
                    progress.finish(part)
        return self._join(outcomes)

    def _join(self, outcomes: Mapping[Survey | Task, Any]) -> Evaluation:
        subject, clean = self._subject, joined([outcomes[part] for part in self._surveys])
        labels = subject.images.labels[subject.images.rows]
        near_chance = chance_warnings(clean.predicted, labels, len(subject.class_names))
        return join_outcomes(
            self._provenance,
            subject,
            clean.predicted,
            {task: outcomes[task] for task in self._tasks},
            subject.notes + near_chance + clean.warnings(),
            self._settings.save_examples,
        )

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(parts_folder(folder, self._provenance.job))
