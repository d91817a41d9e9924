"""The job that the command's flags, or `sdf_at.evaluate`'s arguments, ask for."""

import shutil
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from sdf_at._core.threat import threat_models
from sdf_at.evaluation import (
    Evaluation,
    MinimumNorm,
    SuiteAccuracy,
    Summary,
    chance_warnings,
    check_attackable,
    measuring,
    predict,
)
from sdf_at.report import format_duration
from sdf_at.runs.evaluate.duration import protocol_seconds
from sdf_at.runs.evaluate.folders import owning_results_folder, parts_folder
from sdf_at.runs.evaluate.job import Job, Plan
from sdf_at.runs.evaluate.protocol import for_benchmark, with_entries
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import FIRST_IMAGES, Subject
from sdf_at.runs.evaluate.workers import load_for_parent, on_devices, perform_all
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
        if self._subject.surrogate is None and _needs_gradients(plan):
            check_attackable(self._subject.model, self._subject.batch(0, FIRST_IMAGES)[0])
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
        # Processes on the CPU share the cores that are timed here.
        devices = self._devices[:1] if self._devices[0].type == "cpu" else self._devices
        (seconds,) = on_devices(self._subject, self._settings, devices, [protocol_seconds])
        return (
            f"RobustBench's protocol on {len(self._subject.images):,} images will take roughly "
            f"{format_duration(seconds / len(devices))}. After a kill, the same command carries on."
        )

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
        results, device = found.results, self._devices[0]
        if device != self._subject.device:  # The parent's own subject stayed on the CPU.
            environment = replace(results.environment, device=torch.cuda.get_device_name(device))
            results = replace(results, environment=environment)
        if benchmark := self._subject.benchmark:
            results = with_entries(results, self._subject, benchmark)
        return replace(found, results=results)

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(self._parts_folder(folder))

    def _parts_folder(self, folder: Path) -> Path:
        return parts_folder(folder, self._job.provenance.job)


def _needs_gradients(plan: Plan) -> bool:
    """Whether there are attacks, and all are ours. One of the user's own may need none."""
    are_own = []
    for one, _, _ in plan.tasks:
        if isinstance(one, MinimumNorm):
            are_own.append(":" in one.attack)
        elif isinstance(one, SuiteAccuracy) and any(one.epsilons):
            are_own.append(one.plan.has_own_attack)
    return bool(are_own) and not any(are_own)
