"""A whole evaluation, which carries on where it stopped."""

import hashlib
import json
import platform
import shutil
from collections import defaultdict
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from sdf_at import __version__
from sdf_at._core.errors import InputError
from sdf_at._core.files import make_output_folder, numbered
from sdf_at.evaluation import (
    PRECISION,
    Evaluation,
    chance_warnings,
    margin_normals,
    measuring,
    predict,
)
from sdf_at.runs.evaluate.joining import Group, assemble
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject, sha256_of
from sdf_at.runs.evaluate.tasks import Outcome, Task, plan
from sdf_at.runs.evaluate.workers import perform_all

_LIBRARIES = ("torch", "torchvision", "pyautoattack", "foolbox", "timm", "robustbench")
_PLACES = ("model", "model_dir", "root")  # Hashes stand for these, so a moved file is the same job.


class Job:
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
        self._record = self._describe(_digest(digests))

    def _describe(self, data_hash: str) -> dict[str, Any]:
        settings, subject, device = self._settings, self._subject, self._devices[0]
        source, model_hash = Path(settings.model), subject.model_hash()
        options = {key: value for key, value in asdict(settings).items() if key not in _PLACES}
        own_file = source.suffix == ".ckpt" or source.name == "model.safetensors"
        name = f"{source.resolve().parent.name}/{source.name}" if own_file else source.name
        card = subject.model.card
        return {
            "job": _digest([model_hash, card.architecture, data_hash, options, __version__])[:16],
            "model": {
                "name": name or settings.model,
                "source": settings.model,
                "sha256": model_hash,
                "parameters": sum(weight.numel() for weight in subject.model.parameters()),
                "architecture": card.architecture,
                "mean": card.mean,
                "std": card.std,
            },
            "data": {"source": subject.data_source, "split": settings.split, "sha256": data_hash},
            "settings": asdict(settings),
            "environment": {
                "precision": f"float32, {PRECISION}",
                "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
                "processes": len(self._devices),
                "versions": {"sdf-at": __version__, "python": platform.python_version()}
                | {name: metadata.version(name) for name in _LIBRARIES},
            },
        }

    def choose_folder(self, output: Path | None) -> Path:
        """A folder that holds no other job's results."""
        if output is None:
            name = "".join(
                c if c.isalnum() or c in "-_." else "-" for c in self._record["model"]["name"]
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
                json.loads((folder / "results.json").read_bytes())["job"] == self._record["job"]
            )
        except (OSError, ValueError, KeyError, TypeError):
            return self._parts(folder).exists()  # Killed while it wrote its files.

    def _parts(self, folder: Path) -> Path:
        return folder / f"unfinished-{self._record['job']}"

    def run(self, folder: Path) -> Evaluation:
        parts = self._parts(folder)
        make_output_folder(folder)
        parts.mkdir(exist_ok=True)
        tasks = plan(self._settings, len(self._subject.images))
        files = {task: parts / f"{number}.pt" for number, task in enumerate(tasks)}
        self._perform({task: file for task, file in files.items() if not file.exists()}, len(tasks))
        groups: dict[Group, list[Outcome]] = defaultdict(list)
        for task, file in files.items():
            groups[task.kind, task.norm, task.name].append(torch.load(file, weights_only=True))
        keep = self._settings.save_examples
        return assemble(self._record, self._subject, self._predicted, groups, self.warnings, keep)

    def _perform(self, pending: dict[Task, Path], total: int) -> None:
        console, done = Console(stderr=True, markup=False, highlight=False), total - len(pending)
        if done:
            console.print(f"Carrying on: {done} of {total} parts were already done.")
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
            bar = progress.add_task("Evaluating", total=total, completed=done)
            for task in perform_all(pending, self._subject, self._settings, self._devices):
                done += 1
                progress.advance(bar)
                if not console.is_terminal:
                    console.print(f"{done}/{total} {task}, from image {task.start}")

    def clean_up(self, folder: Path) -> None:
        shutil.rmtree(self._parts(folder))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
