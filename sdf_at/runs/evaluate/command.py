"""`sdf-at evaluate`, from its settings to its files."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from sdf_at._core.text import say
from sdf_at._core.threat import threat_models
from sdf_at.evaluation import chance_warnings, measuring, predict
from sdf_at.report import format_duration, print_results, write_evaluation
from sdf_at.runs.evaluate.duration import protocol_seconds
from sdf_at.runs.evaluate.folders import owning_results_folder, parts_folder
from sdf_at.runs.evaluate.job import Job, plan_of
from sdf_at.runs.evaluate.protocol import for_benchmark, with_entries
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.workers import load_for_parent, on_devices, perform_all
from sdf_at.runs.threads import choose_threads, using_threads

_IMAGES_IN_A_FIRST_LOOK = 100


def run_evaluation(settings: Settings, devices: list[torch.device], output: Path | None) -> None:
    subject = load_for_parent(settings, devices)
    if subject.benchmark:
        settings = for_benchmark(settings, subject, subject.benchmark)
    settings = settings.for_model(threat_models(subject.model.card.threat))
    job = Job(subject, plan_of(subject, settings), len(devices))

    with owning_results_folder(output, job.provenance) as folder:
        _warn_early(subject, settings)
        if settings.protocol:
            _say_duration(subject, settings, devices)
        parts = parts_folder(folder, job.provenance.job)
        with using_threads(_threads(subject, settings, devices)):
            found = job.join(job.measure(parts, partial(perform_all, subject, settings, devices)))
        results = found.results
        if devices[0] != subject.device:  # The parent's own subject stayed on the CPU.
            gpu = torch.cuda.get_device_name(devices[0])
            results = replace(results, environment=replace(results.environment, device=gpu))
        if subject.benchmark:
            results = with_entries(results, subject, subject.benchmark)
        files = write_evaluation(folder, replace(found, results=results))
        shutil.rmtree(parts)
    print_results(results, files)


def _warn_early(subject: Subject, settings: Settings) -> None:
    """What the user should hear before the long work, from a look at the first images."""
    images, labels = subject.batch(0, _IMAGES_IN_A_FIRST_LOOK)
    with measuring(subject.model):
        predicted = predict(subject.model, images, settings.batch_size)
    near_chance = chance_warnings(predicted.cpu(), labels.cpu(), len(subject.class_names))
    for text in subject.notes + [f"The first {len(labels)} images: {one}" for one in near_chance]:
        say(f"Warning: {text}", stderr=True)


def _say_duration(subject: Subject, settings: Settings, devices: list[torch.device]) -> None:
    if devices[0].type == "cpu":  # Its processes share the cores that are timed here.
        devices = devices[:1]
    (seconds,) = on_devices(subject, settings, devices, [protocol_seconds])
    say(
        f"RobustBench's protocol on {len(subject.images):,} images will take roughly "
        f"{format_duration(seconds / len(devices))}. After a kill, the same command carries on.",
        stderr=True,
    )


def _threads(subject: Subject, settings: Settings, devices: list[torch.device]) -> int | None:
    if devices[0].type != "cpu":
        return None
    shape = tuple(subject.batch(0, 1)[0].shape[1:])
    at_once = settings.batch_size * len(devices)  # The workers share them out.
    return choose_threads(subject.model, shape, at_once)
