"""Score a run on test images, as it was before the adversarial phase and as it is."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from torch import Tensor, distributed

from sdf_at._core.code_fingerprint import code_fingerprint
from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of, sha256_of
from sdf_at.evaluation import Metric, Radius, Summary, suite_unions
from sdf_at.experiment.checkpoints import CLEAN
from sdf_at.experiment.folder import PARTS
from sdf_at.models import read_pickled
from sdf_at.report import SCORES_FORMAT, Column, Scores, read_scores, write_scores
from sdf_at.runs.job.parts import Part, plan_parts, summarize_parts
from sdf_at.runs.job.pool import in_this_process
from sdf_at.runs.job.ranks import follow, lead
from sdf_at.runs.job.running import run_job
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback
from sdf_at.training.monitors import callbacks_of
from sdf_at.training.samples import Samples

_MOST_VALUES_HASHED = 4096
_STAGES = {"Before": "before", "After": "test", "Trained": "test"}

Weights = dict[str, Tensor]


class CleanOutcomes(Callback):
    """They are sorted by a hash of each image, as the order of testing depends on the processes."""

    def __init__(self) -> None:
        self.images = 0  # For the accuracy's interval, so a sampler's few repeats do not matter.
        self._outcomes: list[tuple[str, bool]] = []

    @property
    def fingerprint(self) -> str:
        return digest_of([key for key, _ in self._outcomes])[:32] if self._outcomes else ""

    def metric(self, accuracy: float) -> Metric:
        metric = Metric.clean_accuracy(accuracy, self.images)
        correct = torch.tensor([is_correct for _, is_correct in self._outcomes])
        return metric.with_outcomes(correct) if self._outcomes else metric

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.images, self._outcomes = 0, []

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if dataloader_idx:
            return
        self.images += len(batch[0])
        # A subclass's own `test_step` may return anything.
        if isinstance(outputs, Tensor) and outputs.dtype == torch.bool and outputs.ndim == 1:
            values = batch[0][: len(outputs)].flatten(1)
            values = values[:, :: math.ceil(values.shape[1] / _MOST_VALUES_HASHED)].cpu()
            keys = (sha256_of(pair)[:16] for pair in zip(values, batch[1].cpu(), strict=False))
            self._outcomes += zip(keys, outputs.tolist(), strict=True)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gathered = [(self.images, self._outcomes)] * trainer.world_size
        if trainer.world_size > 1:
            with torch.inference_mode(False):
                distributed.all_gather_object(gathered, gathered[0])
        self.images = sum(images for images, _ in gathered)
        self._outcomes = sorted(one for _, outcomes in gathered for one in outcomes)


@dataclass
class ClosingEvaluation:
    """Every process calls `run`. Only the first one's `folder` and returned scores count."""

    trainer: Trainer
    module: AdversarialTraining
    data: LightningDataModule
    measurements: Sequence[MeasuringCallback]
    folder: Path
    config: str

    def run(self, notes: Sequence[str], failures: Sequence[str]) -> Scores:
        trainer, share = self.trainer, self.trainer.strategy.broadcast
        self._weights: dict[str, Weights] = share(self._weights_to_score())
        self._loaded = ""
        self.data.setup("test")
        trainer.testing = True  # For batch hooks that ask.
        files = self._plan() if trainer.is_global_zero else {}
        data, parts = self.module.model.card.data, [file.name for file in files.values()]
        job = digest_of([self.config, self._fingerprints, parts, data and data.digests])
        if scores := share(self._stored_scores(job) if trainer.is_global_zero else None):
            return scores
        summaries = share(self._measure(files))
        columns = [self._test(name, summaries[name]) for name in self._weights]
        clean, *others = columns[-1].figures
        alarms = [text for metric in others for text in metric.alarms_against(clean)]
        failures = [*failures, *alarms[:1]]
        notes = [*failures, *notes]
        images = (data and data.digests.get("test")) or self._clean.fingerprint
        threat = Radius(self.module.threat.norm, self.module.threat.radius)
        scores = Scores(SCORES_FORMAT, job, columns, notes, self._split, threat, failures, images)
        if trainer.is_global_zero:
            write_scores(self.folder, scores)
            for outdated in set((self.folder / PARTS).glob("*.pt")) - set(files.values()):
                outdated.unlink()
        return scores

    @property
    def _split(self) -> str:
        return "validation" if self.data.test_dataloader == self.data.val_dataloader else "test"

    def _weights_to_score(self) -> dict[str, Weights]:
        module, clean = self.module, self.folder / CLEAN
        attacked = module.has_met_adversary
        states = {"After" if attacked else "Trained": module.state_dict()}
        if attacked and self.trainer.is_global_zero and clean.exists():
            states = {"Before": read_pickled(clean)["state_dict"], **states}
        return {
            name: {key: value.to("cpu", copy=True) for key, value in state.items()}
            for name, state in states.items()
        }

    @cached_property
    def _fingerprints(self) -> dict[str, str]:
        network = self.module.model.network
        code = code_fingerprint(network, ignored=network.state_dict(keep_vars=True).values())
        return {name: code + sha256_of(state.values()) for name, state in self._weights.items()}

    @cached_property
    def _samples(self) -> Samples:
        most = max(callback.samples for callback in self.measurements)
        return Samples(self.data.test_dataloader(), most, self.trainer)

    def _plan(self) -> dict[Part, Path]:
        """A part's file is named by all that it depends on, so other settings may change freely."""
        if not self.trainer.limit_test_batches:
            return {}
        images_in = cache(lambda start, stop: sha256_of(self._samples.batch(range(start, stop))))
        files = {}
        for column, weights in self._fingerprints.items():
            for index, callback in enumerate(self.measurements):
                count = min(callback.samples, len(self._samples))
                one = callback.measurement(self.module.threats)
                for part in plan_parts(one, index, count, callback.batch_size, column):
                    images = images_in(part.start, part.stop)
                    name = digest_of([part.title, one.identity(), weights, images, part.start])
                    files[part] = self.folder / PARTS / f"{name[:16]}.pt"
        return files

    def _stored_scores(self, job: str) -> Scores | None:
        with suppress(InputError):
            if (scores := read_scores(self.folder)).job == job:
                return scores
        return None

    def _measure(self, files: Mapping[Part, Path]) -> dict[str, list[Summary]]:
        self.module.to(self.trainer.strategy.root_device)
        if not self.trainer.is_global_zero:
            follow(self._perform)
            return {}
        together = self.trainer.world_size > 1 and distributed.is_initialized()
        print(f"Measuring on {self._split} images", flush=True)
        outcomes = run_job(
            "Measuring", files, partial(lead if together else in_this_process, self._perform)
        )
        measurements = [one.measurement(self.module.threats) for one in self.measurements]
        return {column: summarize_parts(measurements, outcomes, column) for column in self._weights}

    def _perform(self, part: Part) -> object:
        self._load(part.weights)
        batch = self._samples.batch(range(part.start, part.stop))
        callback = self.measurements[part.measurement]
        return callback.measure_batch(self.module, *batch, first=part.start == 0)

    def _load(self, column: str) -> None:
        if column != self._loaded:
            self.module.load_state_dict(self._weights[column])
            self._loaded = column

    def _test(self, column: str, summaries: list[Summary]) -> Column:
        """Lightning's own test loop gives the clean accuracy, and logs the others beside it."""
        self._load(column)
        self.module.test_stage = stage = _STAGES[column]
        with ExitStack() as stack:
            for callback, summary in zip(self.measurements, summaries, strict=True):
                stack.enter_context(callback.reporting(summary))
            logged = self.trainer.test(self.module, datamodule=self.data, verbose=False)
        accuracy = logged[0][f"{stage}/accuracy"] if logged else float("nan")
        clean = [self._clean.metric(accuracy), Metric("samples", "", self._clean.images)]
        unions = suite_unions(summaries, self.module.threats)
        checks = (check for summary in summaries for check in summary.checks)
        return Column(
            column,
            clean + unions + [metric for summary in summaries for metric in summary.metrics],
            {row.norm: row.curve for summary in summaries for row in summary.minimum_norm},
            [check.alarm for check in checks if check.passed is False],
        )

    @property
    def _clean(self) -> CleanOutcomes:
        return callbacks_of(self.trainer, CleanOutcomes)[0]
