"""When a measurement runs, on which images, and how the processes share it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor, distributed, nn

from sdf_at._core.checks import check_counts
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation import Batch, Measurement, Metric, Summary, monitoring
from sdf_at.report import distance_media
from sdf_at.training.callbacks.samples import Samples
from sdf_at.training.given_arguments import KnowsGivenArguments
from sdf_at.training.monitors import LogsAtTimes


class MeasuringCallback(KnowsGivenArguments, LogsAtTimes):
    """Logs any measurement of the first `samples` validation or test images, each taken once.

    It runs in every `validate` and `test`. In `fit`, it runs in the validation of every
    `every_n_epochs`-th epoch and, if `at_end`, of the last. No samples turns it off.
    """

    def __init__(
        self,
        measurement: Measurement[Any],
        samples: int = 1000,
        every_n_epochs: int | None = None,
        at_end: bool = True,
        batch_size: int = 128,
    ) -> None:
        check_counts(0, samples=samples)
        check_counts(every_n_epochs=every_n_epochs, batch_size=batch_size)
        self.measurement, self.samples, self.every_n_epochs = measurement, samples, every_n_epochs
        self.at_end, self.batch_size = at_end, batch_size
        self._known: Summary | None = None
        self._unchecked: list[Metric] = []

    @property
    def title(self) -> str:
        return self.measurement.title

    @property
    def key_prefix(self) -> str:
        """How each of its keys begins, after the stage."""
        return self.measurement.key_prefix

    @property
    def passes(self) -> float:
        return self.measurement.passes

    @property
    def key_prefixes(self) -> list[str]:
        return [self.key_prefix]

    def follow(self, threats: Sequence[ThreatModel]) -> None:
        """Take from the module's threat models what the arguments have left open."""

    def disagreements(self, threat: ThreatModel) -> list[str]:
        return []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if isinstance(threat := getattr(pl_module, "threat", None), ThreatModel):
            self.follow(threats := getattr(pl_module, "threats", [threat]))
            for one in threats if trainer.is_global_zero else ():
                for text in self.disagreements(one):
                    warnings.warn(text, stacklevel=1)
        if self.samples and (self.every_n_epochs or self.at_end):
            self.occasional_prefix = tuple(f"val/{prefix}" for prefix in self.key_prefixes)

    def measure_batch(
        self, model: nn.Module, images: Tensor, labels: Tensor, *, first: bool
    ) -> Any:
        with torch.compiler.set_stance("force_eager"):
            return self.measurement.run_on(model, Batch(images, labels, first))

    @contextmanager
    def reporting(self, summary: Summary) -> Iterator[None]:
        """Log this and measure nothing. A run's closing job has done the work, resumably."""
        self._known = summary
        try:
            yield
        finally:
            self._known = None

    # After the first batch, DDP has synced its buffers and any weight average is swapped in.
    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if (batch_idx, dataloader_idx) == (0, 0) and self._is_due(trainer):
            self._run(trainer, pl_module, trainer.val_dataloaders, "val")
            self.resume_monitors()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics, self._unchecked, logged = self._unchecked, [], trainer.callback_metrics
        if metrics and "val/accuracy" in logged and trainer.is_global_zero:
            count = int(logged["val/samples"]) if "val/samples" in logged else None
            clean = Metric.clean_accuracy(float(logged["val/accuracy"]), count)
            for alarm in [text for metric in metrics for text in metric.alarms_against(clean)][:1]:
                warnings.warn(alarm, stacklevel=1)

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any,
        batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if (batch_idx, dataloader_idx) == (0, 0):
            stage = getattr(pl_module, "test_stage", "test")
            self._run(trainer, pl_module, trainer.test_dataloaders, stage)

    def _is_due(self, trainer: Trainer) -> bool:
        if trainer.state.fn != "fit":
            return True
        epochs = trainer.current_epoch + 1
        last = epochs == trainer.max_epochs or trainer.global_step == trainer.max_steps
        regular = self.every_n_epochs is not None and epochs % self.every_n_epochs == 0
        return not trainer.sanity_checking and (regular or (self.at_end and last))

    def _run(self, trainer: Trainer, module: LightningModule, loaders: Any, stage: str) -> None:
        if not self.samples:
            return
        with monitoring(trainer.state.fn == "fit"):
            summary = self._known or self._measure(trainer, module, loaders)
        self._unchecked = summary.metrics if stage == "val" else []
        for metric in summary.metrics:  # In every process, so that any callback can monitor it.
            module.log(
                f"{stage}/{metric.key}", float(metric.value), reduce_fx="max", sync_dist=True,
                batch_size=1, add_dataloader_idx=False,
            )  # fmt: skip
        if not trainer.is_global_zero:
            return
        for text in summary.warnings:
            warnings.warn(text, stacklevel=1)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger) and summary.attacked:
                media = distance_media(f"{stage}/{self.key_prefix.rstrip('/')}", summary.attacked)
                logger.log_metrics(media, trainer.global_step)

    def _measure(self, trainer: Trainer, module: LightningModule, loaders: Any) -> Summary:
        samples, outcomes = Samples(loaders, self.samples, trainer), list[Any]()
        count, turn = trainer.strategy.broadcast(len(samples)), self.batch_size * trainer.world_size
        for start in range(0, count, turn):
            stop = min(start + turn, count, len(samples))
            own = range(start + trainer.global_rank, stop, trainer.world_size)
            outcome = None
            if own:  # A process may get no image at all.
                outcome = self.measure_batch(module, *samples.batch(own), first=own[0] == 0)
            # Meeting after each batch, no process waits longer than another needs for one.
            outcomes += [one for one in _from_every_process(outcome, trainer) if one is not None]
        return self.measurement.summarize(outcomes) if outcomes else Summary([])


def _from_every_process(own: Any, trainer: Trainer) -> list[Any]:
    gathered = [own] * trainer.world_size
    if trainer.world_size > 1:
        with torch.inference_mode(False):
            distributed.all_gather_object(gathered, own)
    return gathered
