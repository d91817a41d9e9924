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


class FinalEvaluation:
    """Every process makes and runs one. `callbacks` say what to measure."""

    def __init__(
        self,
        trainer: Trainer,
        module: AdversarialTraining,
        data: LightningDataModule,
        callbacks: Sequence[MeasuringCallback],
        folder: Path,
    ) -> None:
        self._trainer, self._module, self._data, self._folder = trainer, module, data, folder
        self._callbacks = [one for one in callbacks if one.samples]
        self._split = "validation" if data.test_dataloader == data.val_dataloader else "test"

    def run(self, notes: list[str], failures: list[str], config: str) -> Results | None:
        """The first process writes results.json, and is the one that returns it."""
        broadcast, is_first = self._trainer.strategy.broadcast, self._trainer.is_global_zero
        weights = broadcast(self._weights_by_stage() if is_first else {})
        self._module.load_state_dict(weights["test"])
        subject = self._subject(notes)
        plan = self._plan(subject)

        job, stored = "", None
        if is_first:
            job = digest_of([Job(subject, plan, 1).provenance.job, config, notes, failures])[:16]
            stored = self._stored(job)
        if broadcast(stored is not None):
            return stored

        found: dict[str, Evaluation | None] = {}
        for stage, state in weights.items():
            self._module.load_state_dict(state)
            found[stage] = self._evaluate(subject, plan, stage)
        final, earlier = found["test"], found.get("before")
        if final is None:
            return None
        before = earlier.results if earlier else None
        results = replace(final.results, job=job, failures=failures, before=before)
        write_records(self._folder, replace(final, results=results))
        return results

    def _weights_by_stage(self) -> dict[str, dict[str, Tensor]]:
        state, clean = self._module.state_dict(), self._folder / CLEAN
        final = {key: value.to("cpu", copy=True) for key, value in state.items()}
        if self._module.has_met_adversary and clean.exists():
            return {"before": read_pickled(clean)["state_dict"], "test": final}
        return {"test": final}

    def _subject(self, notes: list[str]) -> Subject:
        trainer, data, model = self._trainer, self._data, self._module.model
        device = trainer.strategy.root_device
        self._module.to(device)
        data.setup("test")
        trainer.testing = True  # For batch hooks that ask.
        most = max((one.samples for one in self._callbacks), default=_IMAGES_WITH_NO_MEASUREMENT)
        images, source = Samples(data.test_dataloader(), most, trainer), type(data).__name__
        if not len(images):
            raise InputError(f"{source} gives no {self._split} images to evaluate on.")
        with measuring(model):
            classes = count_classes(model, images.batch([0])[0])
        named = model.card.class_names or []
        names = [*named, *map(str, range(len(named), classes))]
        if isinstance(data, ImageData):
            source = data.root or data.dataset
        return Subject(model, images, names, source, device, notes, available=images.available)

    def _plan(self, subject: Subject) -> Plan:
        """The clean accuracy and the checklist, and then what each callback measures."""
        threats, count = self._module.threats, len(subject.images)
        clean = CleanAccuracy(len(subject.class_names), threats[0])
        usual = EVALUATION_DEFAULTS.batch_size
        known_to_fit = max((one.batch_size for one in self._callbacks), default=usual)
        tasks = [Task(clean, count, min(usual, known_to_fit))]
        for one in self._callbacks:
            tasks.append(Task(one.measurement(threats), min(one.samples, count), one.batch_size))
        settings: dict[str, Any] = {
            "model": str(self._folder),
            "split": self._split,
            "samples": count,
            "seed": 0,
            "threat": [one.stored() for one in threats],
        }
        if isinstance(self._data, ImageData):  # What `sdf-at evaluate` needs for the same images.
            flags = {"--data.root": self._data.root, "--data.label_column": self._data.label_column}
            settings["data_flags"] = [word for pair in flags.items() if pair[1] for word in pair]
            if classes := self._data.stated.classes:
                settings["data_flags"] += ["--data.classes", *classes]
        return Plan(tasks, threats, threats if len(threats) > 1 else [], settings)

    def _stored(self, job: str) -> Results | None:
        with suppress(InputError):
            if (results := read_results(self._folder)).job == job:
                return results
        return None

    def _evaluate(self, subject: Subject, plan: Plan, stage: str) -> Evaluation | None:
        """Of the module's present weights. Its figures are logged under `stage`."""
        trainer = self._trainer
        self._module.to(subject.device)
        trainer.testing = True
        performer, found, summaries = partial(perform, subject, plan.tasks), None, []
        if trainer.is_global_zero:
            job = Job(subject, plan, trainer.world_size)
            workers = partial(lead if trainer.world_size > 1 else in_this_process, performer)
            summaries = job.measure(self._folder / PARTS / stage, workers, _TITLES[stage])
            found = job.join(summaries)
        else:
            follow(performer)
        whole = self._test(stage, trainer.strategy.broadcast(summaries[1:]))
        if found is None or whole is None or (whole.samples or 0) <= found.results.clean.samples:
            return found
        others = [whole, *found.results.other_metrics]
        return replace(found, results=replace(found.results, other_metrics=others))

    def _test(self, stage: str, summaries: Sequence[Summary]) -> Metric | None:
        """Lightning's test loop logs the summaries, and gives the whole split's clean accuracy."""
        self._module.test_stage = stage
        with ExitStack() as stack:
            for callback, summary in zip(self._callbacks, summaries, strict=True):
                stack.enter_context(callback.reporting(replace(summary, warnings=[])))
            logged = self._trainer.test(self._module, datamodule=self._data, verbose=False)
        accuracy, count = f"{stage}/accuracy", f"{stage}/samples"
        if not logged or not {accuracy, count} <= logged[0].keys():  # A subclass may log neither.
            return None
        images = round(logged[0][count])
        label = f"Clean, on {images:,} images"
        return Metric("all/accuracy", label, logged[0][accuracy], is_share=True, samples=images)
