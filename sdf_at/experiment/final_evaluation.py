"""Evaluate a run as `sdf-at evaluate` would, before its adversarial phase and after it."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, Trainer
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import CLEAN
from sdf_at._core.records import digest_of
from sdf_at.data import ImageData
from sdf_at.evaluation import (
    CleanAccuracy,
    Evaluation,
    Metric,
    Results,
    Summary,
    count_classes,
    measuring,
)
from sdf_at.experiment.folder import PARTS
from sdf_at.models import read_pickled
from sdf_at.report import read_results, write_records
from sdf_at.runs.defaults import EVALUATION_DEFAULTS
from sdf_at.runs.evaluate.job import Job, Plan, perform
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.job.parts import Task, in_this_process
from sdf_at.runs.job.ranks import follow, lead
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback
from sdf_at.training.samples import Samples

_IMAGES_WITH_NO_MEASUREMENT = 1000
_TITLES = {"before": "Evaluating clean.ckpt", "test": "Evaluating"}  # By the logged keys' stage.


def evaluate_run(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    callbacks: Sequence[MeasuringCallback],
    folder: Path,
    notes: list[str],
    failures: list[str],
    config: str,
) -> Results | None:
    """Every process calls this. The first writes results.json, and is the one that returns it."""
    share, is_first = trainer.strategy.broadcast, trainer.is_global_zero
    weights = share(_weights_by_stage(module, folder) if is_first else {})
    module.load_state_dict(weights["test"])
    module.to(trainer.strategy.root_device)
    callbacks = [one for one in callbacks if one.samples]
    most = max((one.samples for one in callbacks), default=_IMAGES_WITH_NO_MEASUREMENT)
    subject = _subject(trainer, module, data, most, notes)
    plan = _plan(module, subject, callbacks, folder, data)

    job = ""
    if is_first:
        job = digest_of([Job(subject, plan, 1).provenance.job, config, notes, failures])[:16]
    stored = _stored(folder, job) if is_first else None
    if share(stored is not None):
        return stored

    found: dict[str, Evaluation | None] = {}
    for stage, state in weights.items():
        module.load_state_dict(state)
        found[stage] = _evaluate(trainer, module, data, callbacks, subject, plan, folder, stage)
    final, earlier = found["test"], found.get("before")
    if final is None:
        return None
    before = earlier.results if earlier else None
    results = replace(final.results, job=job, failures=failures, before=before)
    write_records(folder, replace(final, results=results))
    return results


def _weights_by_stage(module: AdversarialTraining, folder: Path) -> dict[str, dict[str, Tensor]]:
    final = {key: value.to("cpu", copy=True) for key, value in module.state_dict().items()}
    if module.has_met_adversary and (folder / CLEAN).exists():
        return {"before": read_pickled(folder / CLEAN)["state_dict"], "test": final}
    return {"test": final}


def _split(data: LightningDataModule) -> str:
    return "validation" if data.test_dataloader == data.val_dataloader else "test"


def _subject(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    most: int,
    notes: list[str],
) -> Subject:
    data.setup("test")
    trainer.testing = True  # For batch hooks that ask.
    images, device = Samples(data.test_dataloader(), most, trainer), trainer.strategy.root_device
    if not len(images):
        raise InputError(f"{type(data).__name__} gives no {_split(data)} images to evaluate on.")
    with measuring(module.model):
        classes = count_classes(module.model, images.batch([0])[0])
    named = module.model.card.class_names or []
    names = [*named, *map(str, range(len(named), classes))]
    source = (data.root or data.dataset) if isinstance(data, ImageData) else type(data).__name__
    return Subject(module.model, images, names, source, device, notes, available=images.available)


def _plan(
    module: AdversarialTraining,
    subject: Subject,
    callbacks: Sequence[MeasuringCallback],
    folder: Path,
    data: LightningDataModule,
) -> Plan:
    """The clean accuracy and the checklist, and then what each callback measures."""
    threats, count = module.threats, len(subject.images)
    clean = CleanAccuracy(len(subject.class_names), threats[0])
    usual = EVALUATION_DEFAULTS.batch_size
    known_to_fit = max((one.batch_size for one in callbacks), default=usual)
    tasks = [Task(clean, count, min(usual, known_to_fit))]
    for one in callbacks:
        tasks.append(Task(one.measurement(threats), min(one.samples, count), one.batch_size))
    settings: dict[str, Any] = {
        "model": str(folder),
        "split": _split(data),
        "samples": count,
        "seed": 0,
        "threat": [one.stored() for one in threats],
    }
    if isinstance(data, ImageData):  # What `sdf-at evaluate` needs to find the same images.
        flags = {"--data.root": data.root, "--data.label_column": data.label_column}
        settings["data_flags"] = [word for pair in flags.items() if pair[1] for word in pair]
    return Plan(tasks, threats, threats if len(threats) > 1 else [], settings)


def _stored(folder: Path, job: str) -> Results | None:
    with suppress(InputError):
        if (results := read_results(folder)).job == job:
            return results
    return None


def _evaluate(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    callbacks: Sequence[MeasuringCallback],
    subject: Subject,
    plan: Plan,
    folder: Path,
    stage: str,
) -> Evaluation | None:
    """Of the module's present weights. Its figures are logged under `stage`."""
    module.to(subject.device)
    trainer.testing = True
    performer, found, summaries = partial(perform, subject, plan.tasks), None, []
    if trainer.is_global_zero:
        job = Job(subject, plan, trainer.world_size)
        workers = partial(lead if trainer.world_size > 1 else in_this_process, performer)
        summaries = job.measure(folder / PARTS / stage, workers, _TITLES[stage])
        found = job.join(summaries)
    else:
        follow(performer)
    module.test_stage = stage
    whole = _test(trainer, module, data, callbacks, trainer.strategy.broadcast(summaries[1:]))
    if found is None or whole is None or (whole.samples or 0) <= found.results.clean.samples:
        return found
    others = [whole, *found.results.other_metrics]
    return replace(found, results=replace(found.results, other_metrics=others))


def _test(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    callbacks: Sequence[MeasuringCallback],
    summaries: Sequence[Summary],
) -> Metric | None:
    """Lightning's own test loop logs the summaries, and gives the whole split's clean accuracy."""
    with ExitStack() as stack:
        for callback, summary in zip(callbacks, summaries, strict=True):
            stack.enter_context(callback.reporting(replace(summary, warnings=[])))
        logged = trainer.test(module, datamodule=data, verbose=False)
    accuracy, count = (f"{module.test_stage}/{name}" for name in ("accuracy", "samples"))
    if not logged or not {accuracy, count} <= logged[0].keys():  # A subclass may log neither.
        return None
    images = round(logged[0][count])
    label = f"Clean, on {images:,} images"
    return Metric("all/accuracy", label, logged[0][accuracy], is_share=True, samples=images)
