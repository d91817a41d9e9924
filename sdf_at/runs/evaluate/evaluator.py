"""The job that the command's flags, or `sdf_at.evaluate`'s arguments, ask for."""

import shutil
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from sdf_at._core.threat import threat_models
from sdf_at.evaluation import Evaluation, Summary, chance_warnings, measuring, predict
from sdf_at.runs.evaluate.duration import announce_duration
from sdf_at.runs.evaluate.folders import owning_results_folder, parts_folder
from sdf_at.runs.evaluate.job import Job, Plan
from sdf_at.runs.evaluate.protocol import for_benchmark, with_entries
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.workers import load_for_parent, perform_all
from sdf_at.runs.threads import choose_threads, using_threads

_IMAGES_IN_A_FIRST_LOOK = 100


class Evaluator:
    """Loads and checks everything at once; `run` does the long work."""

    def __init__(
        self, settings: Settings, devices: list[torch.device], subject: Subject | None = None
    ) -> None:
        self._subject = subject or load_for_parent(settings, devices)
        if self._subject.benchmark:
            settings = for_benchmark(settings, self._subject, self._subject.benchmark)
        self._settings = settings = settings.for_model(
            threat_models(self._subject.model.card.threat)
        )
        self._devices = devices
        threats = threat_models(settings.threat)
        plan = Plan(self._subject.tasks(settings), threats, settings.union, settings.recorded())
        self._job = Job(self._subject, plan, len(devices))

    def early_warnings(self) -> list[str]:
        """What the user should hear before the long work, from a look at the first images."""
        subject = self._subject
        images, labels = subject.batch(0, _IMAGES_IN_A_FIRST_LOOK)
        with measuring(subject.model):
            predicted = predict(subject.model, images, self._settings.batch_size)
        near_chance = chance_warnings(predicted.cpu(), labels.cpu(), len(subject.class_names))
        return subject.notes + [f"The first {len(labels)} images: {text}" for text in near_chance]

    def duration(self) -> str:
        return announce_duration(self._subject, self._settings, self._devices)

    def owning_folder(self, output: Path | None) -> AbstractContextManager[Path]:
        return owning_results_folder(output, self._job.provenance)

    def run(self, folder: Path) -> Evaluation:
        workers = partial(perform_all, self._subject, self._settings, self._devices)
        with using_threads(self._threads()):
            return self._join(self._job.measure(self._parts_folder(folder), workers))

    def _threads(self) -> int | None:
        if self._devices[0].type != "cpu":
            return None
        shape = tuple(self._subject.batch(0, 1)[0].shape[1:])
        at_once = self._settings.batch_size * len(self._devices)  # The workers share them out.
        return choose_threads(self._subject.model, shape, at_once)

    def run_in_memory(self, show_progress: bool) -> Evaluation:
        return self._join(self._job.measure_in_memory(show_progress))

    def _join(self, summaries: list[Summary]) -> Evaluation:
        found = self._job.join(summaries)
        if benchmark := self._subject.benchmark:
            return replace(found, results=with_entries(found.results, self._subject, benchmark))
        return found

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(self._parts_folder(folder))

    def _parts_folder(self, folder: Path) -> Path:
        return parts_folder(folder, self._job.provenance.job)
