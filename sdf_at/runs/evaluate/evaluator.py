"""A whole evaluation, which carries on where it stopped."""

import json
import shutil
from functools import partial
from pathlib import Path

import torch

from sdf_at._core.errors import InputError
from sdf_at._core.files import make_output_folder, numbered
from sdf_at._core.records import digest_of, sha256_of
from sdf_at.evaluation import Evaluation, chance_warnings, margin_normals, measuring, predict
from sdf_at.runs.evaluate.joining import join_outcomes
from sdf_at.runs.evaluate.provenance import describe_job
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject
from sdf_at.runs.evaluate.tasks import plan
from sdf_at.runs.evaluate.workers import perform_all
from sdf_at.runs.job.running import run_job


class Evaluator:
    """Loads and checks everything at once; `run` does the long work."""

    def __init__(self, settings: Settings, devices: list[torch.device]) -> None:
        self._settings, self._devices = settings, devices
        self._subject = subject = Subject.load(settings, devices[0])
        predicted, digests, flat = [], [], 0
        with measuring(subject.model):
            for start in range(0, len(subject.images), settings.batch_size):
                images, labels = subject.batch(start, settings.batch_size)
                predicted.append(predict(subject.model, images, len(images)).cpu())
                flat += int((~margin_normals(subject.model, images, labels).any(1)).sum())
                digests += [sha256_of(pair) for pair in zip(images, labels, strict=True)]
        self._predicted = torch.cat(predicted)
        labels, classes = subject.images.labels[subject.images.rows], len(subject.class_names)
        self.warnings = subject.notes + chance_warnings(self._predicted, labels, classes)
        if flat:
            self.warnings.append(
                f"The gradient is zero at {flat} of {len(labels)} images: masked gradients. "
                "Gradient attacks will overstate this model's robustness."
            )
        self._provenance = describe_job(settings, subject, digest_of(digests), len(devices))

    def choose_folder(self, output: Path | None) -> Path:
        """A folder that holds no other job's results."""
        if output is None:
            name = "".join(
                c if c.isalnum() or c in "-_." else "-" for c in self._provenance.model.name
            )
            return next(
                filter(self._may_use, numbered(Path("results", name.strip(".") or "model")))
            )
        if not self._may_use(output):
            raise InputError(
                f"{output} holds the files of another evaluation or run. Choose another --output."
            )
        return output

    def _may_use(self, folder: Path) -> bool:
        if not any((folder / name).exists() for name in ("results.json", "report.html")):
            return True
        try:
            return bool(
                json.loads((folder / "results.json").read_bytes())["job"] == self._provenance.job
            )
        except (OSError, ValueError, KeyError, TypeError):
            return self._parts(folder).exists()  # Killed while it wrote its files.

    def _parts(self, folder: Path) -> Path:
        return folder / f"unfinished-{self._provenance.job}"

    def run(self, folder: Path) -> Evaluation:
        settings, subject = self._settings, self._subject
        make_output_folder(folder)
        tasks = plan(settings, len(subject.images))
        files = {task: self._parts(folder) / f"{number}.pt" for number, task in enumerate(tasks)}
        outcomes = run_job(
            "Evaluating", files, partial(perform_all, subject, settings, self._devices)
        )
        return join_outcomes(
            self._provenance,
            subject,
            self._predicted,
            outcomes,
            self.warnings,
            settings.save_examples,
        )

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(self._parts(folder))
