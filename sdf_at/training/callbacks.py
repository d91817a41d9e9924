"""Callbacks that schedule and log `sdf_at.evaluation`, for any Trainer and LightningModule."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.domain import Domain
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS, NormName, format_radius, norm_named
from sdf_at._core.threat import PAPER_THREAT, ThreatModel, describe_union, domain_of
from sdf_at.evaluation import (
    UNION,
    Batch,
    LossCurvature,
    Measurement,
    Metric,
    QuickRobustness,
    QuickUnion,
    Suite,
    SuiteAccuracy,
    Summary,
    check_suite,
    measurement_named,
    monitoring,
)
from sdf_at.evaluation.conditions import uncompiled
from sdf_at.models import Classifier
from sdf_at.report import distance_media
from sdf_at.training.monitors import is_always_needed, mark_missing
from sdf_at.training.samples import Samples
from sdf_at.training.streams import from_every_process

__all__ = ["AutoAttackCallback", "CurvatureCallback", "MinimumNormCallback"]

Threats = Sequence[ThreatModel]


class MeasuringCallback(Callback):
    """Logs a measurement of the first `samples` validation or test images, each taken once.

    It runs in every `validate` and `test`. In `fit`, it runs in the validation of every
    `every_n_epochs`-th epoch and, if `at_end`, of the last. No samples turns it off.

    Attributes:
        log_examples: Whether W&B also gets a few of the images.
    """

    log_examples = False

    def __init__(
        self, samples: int, every_n_epochs: int | None, at_end: bool, batch_size: int
    ) -> None:
        check_counts(0, samples=samples)
        check_counts(every_n_epochs=every_n_epochs, batch_size=batch_size)
        self.samples, self.every_n_epochs = samples, every_n_epochs
        self.at_end, self.batch_size = at_end, batch_size
        self._known: Summary | None = None
        self._unchecked: list[Metric] = []

    def measurement(self, threats: Threats) -> Measurement[Any]:
        """What it measures on a module with these threat models."""
        raise NotImplementedError

    def disagreement(self, threats: Threats) -> str | None:
        """A sentence, if its settings keep it from measuring at them."""
        return None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not self.samples:
            return
        threats = threats_of(pl_module)
        self.measurement(threats)  # One that cannot be made is refused before training.
        if getattr(pl_module, "has_own_threat", False) and (warning := self.disagreement(threats)):
            rank_zero_warn(warning)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        mark_missing(trainer, self._prefixes(pl_module), is_missing=True)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            is_missing = not self._is_due(trainer, pl_module)
            mark_missing(trainer, self._prefixes(pl_module), is_missing=is_missing)

    @contextmanager
    def reporting(self, summary: Summary) -> Iterator[None]:
        """Log this and measure nothing. A run's final evaluation has done the work, resumably."""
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
        if (batch_idx, dataloader_idx) == (0, 0) and self._is_due(trainer, pl_module):
            self._run(trainer, pl_module, trainer.val_dataloaders, "val")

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

    def _prefixes(self, module: LightningModule) -> tuple[str, ...]:
        """How the keys begin that it logs in `fit`."""
        if not (self.samples and (self.every_n_epochs or self.at_end)):
            return ()
        measurement = self.measurement(threats_of(module))
        if isinstance(measurement, QuickUnion):
            return (f"val/{UNION}/", *(f"val/{part.key_prefix}" for part in measurement.parts))
        return (f"val/{measurement.key_prefix}",)

    def _is_due(self, trainer: Trainer, module: LightningModule) -> bool:
        if trainer.state.fn != "fit":
            return True
        epochs = trainer.current_epoch + 1
        last = epochs == trainer.max_epochs or trainer.global_step == trainer.max_steps
        regular = self.every_n_epochs is not None and epochs % self.every_n_epochs == 0
        is_needed = is_always_needed(trainer, self._prefixes(module))
        return not trainer.sanity_checking and (regular or (self.at_end and last) or is_needed)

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
                prefix = self.measurement(threats_of(module)).key_prefix.rstrip("/")
                key, names = f"{stage}/{prefix}", _class_names(module)
                media = distance_media(key, summary.attacked, self.log_examples, names)
                logger.log_metrics(media, trainer.global_step)

    def _measure(self, trainer: Trainer, module: LightningModule, loaders: Any) -> Summary:
        samples, outcomes = Samples(loaders, self.samples, trainer), list[Any]()
        measurement = self.measurement(threats_of(module))
        count, turn = trainer.strategy.broadcast(len(samples)), self.batch_size * trainer.world_size
        for start in range(0, count, turn):
            stop = min(start + turn, count, len(samples))
            own = range(start + trainer.global_rank, stop, trainer.world_size)
            found = []
            if own:  # A process may get no image at all.
                batch = Batch(*samples.batch(own), is_first=own[0] == 0)
                with uncompiled():
                    found = measurement.run_within_memory(module, batch)
            # Meeting after each batch, no process waits longer than another needs for one.
            outcomes += [one for pieces in from_every_process(found) for one in pieces]
        return measurement.summarize(outcomes) if outcomes else Summary([])


class MinimumNormCallback(MeasuringCallback):
    """Logs SDF's distances and a quick robust accuracy, as `STAGE/NORM/...`.

    A model can learn to mislead SDF, so `robust_accuracy` also counts a PGD search at the radius.
    Where SDF has not converged it runs for longer, and `confirmed_accuracy` counts that too.
    With several threat models it measures each, and logs their union as `STAGE/union/...`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: Any norm. By default, the threat model's.
        epsilon: The radius. By default the threat model's, or 0.5 in l2 and 8/255 in l-infinity.
        budget: SDF's gradient steps for each image. None runs the published algorithm.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = 2,
        at_end: bool = True,
        norm: NormName | None = None,
        epsilon: float | None = None,
        budget: int | None = 10,
        batch_size: int = 128,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)
        check_counts(budget=budget)
        check_sizes(epsilon=epsilon)
        self.norm = None if norm is None else norm_named(norm).name
        self.epsilon, self.budget = epsilon, budget

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm)

    def threat(self, threats: Threats) -> ThreatModel:
        """The first one that it validates at."""
        norm = self.norm or threats[0].norm
        radius = _radius_in(norm, threats) if self.epsilon is None else self.epsilon
        return replace(threats[0], norm=norm, radius=radius)

    def group(self, threats: Threats) -> str:
        """The middle of the keys that a run is judged by."""
        return UNION if len(threats) > 1 else self.threat(threats).norm

    def validated_at(self, threats: Threats) -> str:
        return describe_union(threats) if len(threats) > 1 else str(self.threat(threats))

    def measurement(self, threats: Threats) -> Measurement[Any]:
        first = self.threat(threats)
        if len(threats) == 1:
            return QuickRobustness(first, self.budget)
        others = (one for one in threats if one.norm != first.norm)
        parts = [QuickRobustness(one, self.budget) for one in (first, *others)]
        return QuickUnion(parts, [one.norm for one in threats])

    def disagreement(self, threats: Threats) -> str | None:
        if self.threat(threats) in threats:
            return None
        return (
            f"The threat model is {threats[0]}, but the minimum_norm callback validates at "
            f"{self.threat(threats)}, as its own settings say."
        )


class AutoAttackCallback(MeasuringCallback):
    """Logs robust accuracy at each ε, as `STAGE/SUITE/NORM_EPSILON`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: Any norm. By default, the first threat model's.
        epsilons: The radii; by default the threat model's, or the paper's.
        suite: Which attacks to run.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = None,
        at_end: bool = True,
        norm: NormName | None = None,
        epsilons: list[float] | None = None,
        suite: Suite = "autoattack",
        batch_size: int = 250,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)
        if epsilons is not None and not epsilons:
            raise InputError("epsilons is empty. To turn AutoAttack off, set its samples to 0.")
        check_suite(norm or PAPER_THREAT.norm, epsilons or [], suite, Domain(bounds=None))
        self.norm, self.epsilons, self.suite = norm, epsilons, suite

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm, suite=self.suite)

    def measurement(self, threats: Threats) -> SuiteAccuracy:
        norm = self.norm or threats[0].norm
        radius, paper_radii = _radius_in(norm, threats), NORMS[norm].paper_radii
        radii = self.epsilons or (paper_radii if radius in paper_radii else [radius])
        check_suite(norm, radii, self.suite, domain_of(threats))
        afresh = [one.radius for one in threats if one.norm == norm and one.radius in radii]
        domain = domain_of(threats)
        return SuiteAccuracy(self.suite, norm, sorted({*radii}), afresh=afresh, domain=domain)

    def disagreement(self, threats: Threats) -> str | None:
        suite = self.measurement(threats)
        for threat in threats:
            if threat.norm == suite.norm and threat.radius not in suite.epsilons:
                radii = ", ".join(format_radius(suite.norm, one) for one in suite.epsilons)
                return f"The threat model is {threat}, but the suite {self.suite} runs at {radii}."
        return None


class CurvatureCallback(MeasuringCallback):
    """Logs the mean and standard deviation of each curvature metric, as `STAGE/curvature/...`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        batch_size: Images that each process measures at once.
    """

    def __init__(
        self,
        samples: int = 256,
        every_n_epochs: int | None = 10,
        at_end: bool = True,
        batch_size: int = 32,
    ) -> None:
        super().__init__(samples, every_n_epochs, at_end, batch_size)

    def measurement(self, threats: Threats) -> Measurement[Any]:
        return LossCurvature(self.batch_size, domain=domain_of(threats))


class NamedMeasurementCallback(MeasuringCallback):
    """Logs a user's own measurement, which is named as `package.module:Class`."""

    def __init__(self, name: str, like: MeasuringCallback) -> None:
        super().__init__(like.samples or 1000, like.every_n_epochs, like.at_end, like.batch_size)
        self._named = cache(partial(measurement_named, name))

    def measurement(self, threats: Threats) -> Measurement[Any]:
        return self._named(threats[0])


def _radius_in(norm: NormName, threats: Threats) -> float:
    return next((one.radius for one in threats if one.norm == norm), NORMS[norm].usual_radius)


def _class_names(module: nn.Module) -> list[str]:
    model = getattr(module, "model", None)
    return (model.card.class_names or []) if isinstance(model, Classifier) else []


def threats_of(module: nn.Module) -> Threats:
    """A module of the user's own has the paper's."""
    return getattr(module, "threats", [PAPER_THREAT])
