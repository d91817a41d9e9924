"""A whole evaluation, which carries on where it stopped."""

import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from sdf_at._core.threat import threat_models
from sdf_at.evaluation import Evaluation, chance_warnings, measuring, predict
from sdf_at.runs.evaluate.duration import announce_duration
from sdf_at.runs.evaluate.folders import owning_results_folder, parts_folder
from sdf_at.runs.evaluate.joining import join_summaries
from sdf_at.runs.evaluate.protocol import for_benchmark, with_entries
from sdf_at.runs.evaluate.provenance import describe_job
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.workers import load_for_parent, perform_all, performer
from sdf_at.runs.job.parts import Part, plan_parts, summarize_parts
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
        self._subject = subject or load_for_parent(settings, devices)
        if self._subject.benchmark:
            settings = for_benchmark(settings, self._subject, self._subject.benchmark)
        self._settings = settings = settings.for_model(
            threat_models(self._subject.model.card.threat)
        )
        self._devices, self._provenance = devices, describe_job(settings, self._subject, devices)
        self._measurements = self._subject.measurements(settings)
        self._parts = [
            part
            for index, one in enumerate(self._measurements)
            for part in plan_parts(one, index, len(self._subject.images), settings.batch_size)
        ]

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
        return owning_results_folder(output, self._provenance)

    def run(self, folder: Path) -> Evaluation:
        parts = parts_folder(folder, self._provenance.job)
        files = {part: parts / f"{number}.pt" for number, part in enumerate(self._parts)}
        workers = partial(perform_all, self._subject, self._settings, self._devices)
        with using_threads(self._threads()):
            return self._join(run_job(_TITLE, files, workers))

    def _threads(self) -> int | None:
        if self._devices[0].type != "cpu":
            return None
        shape = tuple(self._subject.batch(0, 1)[0].shape[1:])
        at_once = self._settings.batch_size * len(self._devices)  # The workers share them out.
        return choose_threads(self._subject.model, shape, at_once)

    def run_in_memory(self, show_progress: bool) -> Evaluation:
        """In this process, and with no file written."""
        parts, outcomes, perform = self._parts, {}, performer(self._subject, self._settings)
        with JobProgress(_TITLE, parts, len(parts)) if show_progress else nullcontext() as progress:
            for part in parts:
                outcomes[part] = perform(part)
                if progress:
                    progress.finish(part)
        return self._join(outcomes)

    def _join(self, outcomes: Mapping[Part, Any]) -> Evaluation:
        summaries = summarize_parts(self._measurements, outcomes)
        found = join_summaries(self._provenance, self._settings, self._subject, summaries)
        if benchmark := self._subject.benchmark:
            return replace(found, results=with_entries(found.results, self._subject, benchmark))
        return found

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(parts_folder(folder, self._provenance.job))
