"""The LightningModule: clean epochs, then adversarial ones."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any, Self, cast

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from sdf_at._core.checks import check_counts, check_images, check_sizes
from sdf_at._core.domain import PIXELS
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen, logits_of
from sdf_at._core.threat import ThreatModel, domain_of
from sdf_at.migrations import CHECKPOINT_FORMAT, migrate_checkpoint
from sdf_at.models import (
    CARD_KEY,
    Card,
    Classifier,
    WideResNet,
    without_test_time_augmentation,
)
from sdf_at.training.adversaries.base import Adversary, Examples
from sdf_at.training.adversaries.sdf import SuperDeepFool
from sdf_at.training.awp import perturb_weights
from sdf_at.training.callbacks import MinimumNormCallback
from sdf_at.training.labels import are_soft, check_labels, classes_of, smoothed
from sdf_at.training.modes import KeepModes, frozen_parts, train_unless_frozen
from sdf_at.training.monitors import callbacks_of
from sdf_at.training.muon import Muon
from sdf_at.training.objectives.base import Objective
from sdf_at.training.objectives.cross_entropy import CrossEntropy
from sdf_at.training.optimizers import (
    SHARED_DEFAULTS,
    OptimizerFactory,
    build_optimizer,
    parameter_groups,
)
from sdf_at.training.pacing import PaceAdversary
from sdf_at.training.phase import Phase
from sdf_at.training.rates import Interval, SchedulerFactory, build_scheduler
from sdf_at.training.scoring import CleanScores
from sdf_at.training.steering import SteerOptimizer
from sdf_at.training.step_metrics import log_epoch_means, metrics_of, on_device
from sdf_at.training.stored_arguments import arguments_for, as_plain_values
from sdf_at.training.threats import adversaries_for, training_threats

_PAPER_CLEAN = Phase(200, 0.1, milestones=(60, 120, 160))
_PAPER_ADVERSARIAL = Phase(60, 8e-4)
# The fooling rate costs a forward pass of its own, so it is taken on a sample of the batches.
_BATCHES_PER_FOOLING_RATE = 32
NEVER_ATTACKED = "Training stopped in the clean phase, so adversarial training never ran."


class AdversarialTraining(LightningModule):
    """Trains a classifier on batches of inputs and labels, which may be soft.

    Training ends with the second phase, or at the Trainer's own limit if that comes first.
    An optimiser or scheduler that you return from `configure_optimizers` keeps its own rates.

    Args:
        network: The classifier: any module, such as those in `sdf_at.models`. WRN-28-10 by default.
        adversary: Makes the examples: `SuperDeepFool` (the default), `PGD`, `DDN` or your own.
        objective: Their loss: `CrossEntropy` (the default), `Trades`, `Mart`, `Hat` or your own.
        clean: The first phase, on clean images.
        adversarial: The second phase.
        mean: Channel means, subtracted inside the model.
        std: Channel standard deviations, divided by inside the model.
        momentum: For any optimiser that has one.
        weight_decay: Likewise.
        awp: The γ of adversarial weight perturbation in the second phase; 0 is off.
        channels_last: Keep the weights in that memory format.
        compile: Run the training steps through `torch.compile`.
        optimizer: Any optimiser's class, such as `torch.optim.AdamW` or `sdf_at.training.Muon`.
            SGD by default. Each phase still sets its rate.
        scheduler: Any scheduler's class, in place of the phases' own schedules. It starts anew
            in each phase, from that phase's `learning_rate`.
        scheduler_interval: Whether the scheduler steps after each `epoch` or each `step`.
        nesterov: Use Nesterov's momentum.
        decay_norm_layers: Whether weight decay also acts on batch norm and its like.
        label_smoothing: The fraction of each label that is spread over all classes, in both phases.
        threat: A `ThreatModel`, or text such as `"linf:8/255"`. The adversary and the measuring
            callbacks take from it what their own arguments leave open, and it is validated at.
            Its bounds are the inputs', [0, 1] by default. Several take turns, batch by batch.
        mirror: At inference, average the logits of an image and of its mirror image.
        ramp: The fraction of the adversarial phase over which the radius rises from 0.
        adaptive_steps: The most steps that the adversary is given, when it falls behind a stronger
            attack. With 0 it keeps its own.
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        adversary: Adversary | None = None,
        objective: Objective | None = None,
        clean: Phase = _PAPER_CLEAN,
        adversarial: Phase = _PAPER_ADVERSARIAL,
        mean: list[float] | None = None,
        std: list[float] | None = None,
        momentum: float = 0.9,
        weight_decay: float = 5e-4,
        awp: float = 0.0,
        channels_last: bool = False,
        compile: bool = False,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        scheduler_interval: Interval = "epoch",
        nesterov: bool = False,
        decay_norm_layers: bool = True,
        label_smoothing: float = 0.0,
        threat: ThreatModel | str | Sequence[ThreatModel | str] | None = None,
        mirror: bool = False,
        ramp: float = 0.0,
        adaptive_steps: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(momentum=momentum, weight_decay=weight_decay, awp=awp)
        if not 0 <= label_smoothing < 1:
            raise InputError(f"label_smoothing is a fraction below 1, not {label_smoothing}.")
        if not 0 <= ramp <= 1:
            raise InputError(f"ramp is a fraction of the adversarial phase, not {ramp}.")
        check_counts(0, adaptive_steps=adaptive_steps)
        if scheduler_interval not in ("epoch", "step"):
            raise InputError(f"scheduler_interval is epoch or step, not {scheduler_interval!r}.")
        network, card = WideResNet(dropout=0.3) if network is None else network, Card()
        if isinstance(network, Classifier):
            card = network.card
            network = network.network
        if mean is not None or std is not None:
            card = replace(card, mean=mean, std=std)
        self.model = Classifier(network, replace(card, mirror=mirror or card.mirror))
        self._frozen = frozen_parts(self.model)
        train_unless_frozen(self.model, self._frozen)
        self.adversary = adversary or SuperDeepFool()
        self.adopt_threat(threat)
        self.ramp, self.adaptive_steps = ramp, adaptive_steps
        if adaptive_steps:  # One that cannot is refused now.
            self.adversary.with_steps(self.adversary.first_steps)
        self.objective = objective or CrossEntropy()
        self.objective.attach(self.model)
        self.clean, self.adversarial = clean, adversarial
        self.momentum, self.weight_decay, self.awp = momentum, weight_decay, awp
        self.channels_last, self._wants_compile = channels_last, compile
        self.optimizer_factory, self.scheduler_factory = optimizer, scheduler
        self.scheduler_interval, self.nesterov = scheduler_interval, nesterov
        self.decay_norm_layers, self.label_smoothing = decay_norm_layers, label_smoothing
        self._classes = 0  # Counted at the first batch.
        self._scores = CleanScores("_scores")
        self._undo_awp: Callable[[], None] | None = None
        self.test_stage = "test"  # The first word of the keys that a test logs.

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass's own `configure_callbacks` adds to ours."""
        super().__init_subclass__(**options)
        if (own := vars(cls).get("configure_callbacks")) is None:
            return

        @wraps(own)
        def with_ours(self: AdversarialTraining) -> list[Callback]:
            theirs = own(self) or []
            theirs = list(theirs) if isinstance(theirs, Sequence) else [theirs]
            return theirs + self._own_callbacks(theirs)

        cls.configure_callbacks = with_ours  # type: ignore[method-assign]

    def adopt_threat(self, threat: ThreatModel | str | Sequence[ThreatModel | str] | None) -> None:
        self.threats = training_threats(threat)
        self.threat, self._domain = next(iter(self.threats), None), domain_of(self.threats)
        self.adversary, *self._further_adversaries = adversaries_for(self.threats, self.adversary)
        if self.threats:
            stored = [one.stored() for one in self.threats]
            self.model.card = replace(self.model.card, threat=stored)

    @property
    def threat_adversaries(self) -> list[Adversary]:
        """One for each threat model."""
        return [self.adversary, *self._further_adversaries]

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """As in Lightning. The network and the settings come from the file, unless given here."""
        options = arguments_for(cls, checkpoint_path, options)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **options)

    @property
    def _in_clean_phase(self) -> bool:
        return self.place_in_phase()[0] == "clean"

    @property
    def has_met_adversary(self) -> bool:
        progress: Any = self.trainer.fit_loop.epoch_progress.current
        return self.adversarial.epochs > 0 and progress.processed > self.clean.epochs

    def place_in_phase(self, epoch: int | None = None) -> tuple[str, Phase, int]:
        """The phase of this epoch or the current one: its name, settings, and epochs done."""
        epoch = self.current_epoch if epoch is None else epoch
        if epoch < self.clean.epochs or not self.adversarial.epochs:
            return "clean", self.clean, epoch
        return "adversarial", self.adversarial, epoch - self.clean.epochs

    def forward(self, images: Tensor) -> Tensor:
        return logits_of(self.model, images)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        phases = [phase for phase in (self.clean, self.adversarial) if phase.epochs] or [self.clean]
        return build_optimizer(
            self.optimizer_factory,
            parameter_groups(self, self.decay_norm_layers),
            {name: getattr(self, name) for name in SHARED_DEFAULTS},
            [phase.learning_rate for phase in phases],
        )

    def check_optimizer(self) -> None:
        """Build the configured optimiser and scheduler once, so that a bad one is refused early."""
        if type(self).configure_optimizers is AdversarialTraining.configure_optimizers:
            with warnings.catch_warnings(action="ignore"):  # They come when it is built for use.
                optimizer = cast(Optimizer, self.configure_optimizers())
            build_scheduler(self.scheduler_factory, optimizer)

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        return self._own_callbacks([])

    def _own_callbacks(self, others: list[Callback]) -> list[Callback]:
        """Only those that are missing, as Lightning would drop a user's of the same class."""
        present = [*others, *callbacks_of(self.trainer, Callback)]
        own: list[Callback] = []
        if not any(isinstance(one, SteerOptimizer) for one in others):
            own += [SteerOptimizer(), PaceAdversary(), KeepModes(self._frozen)]
        if self.threat is not None and not any(
            isinstance(one, MinimumNormCallback) for one in present
        ):
            own.append(MinimumNormCallback(norm=self.threat.norm))
        return own

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        trainer = self.trainer
        validating = [one for one in callbacks_of(trainer, MinimumNormCallback) if one.samples]
        if len(self.threats) > 1 and len(validating) > 1:
            raise InputError("One MinimumNormCallback measures every threat model. Give only one.")
        if self.threat is not None and self.adversarial.epochs and trainer.is_global_zero:
            for text in self.adversary.disagreements(self.threat):
                warnings.warn(text, stacklevel=1)
        epochs, limit = self.clean.epochs + self.adversarial.epochs, trainer.max_epochs
        if limit is None or not 0 <= limit <= epochs:
            trainer.fit_loop.max_epochs = epochs
        if self.channels_last:  # Before DDP lays out its gradient buckets.
            self.model.to(memory_format=torch.channels_last)
        if self._wants_compile:
            # An attack takes several gradients of one forward pass, which donation forbids.
            torch._functorch.config.donated_buffer = False  # noqa: SLF001
            self.model.network.compile()

    def on_train_start(self) -> None:
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, Muon):
                optimizer.follow_precision(self.trainer.precision, self.device)

    def on_train_epoch_start(self) -> None:
        if self.current_epoch == self.clean.epochs:
            self.objective.begin(self.model)

    def on_train_batch_start(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        if batch_idx == 0 or self._domain is not PIXELS:  # A table's outlier may be in any batch.
            check_images(batch[0], self._domain)
        if batch_idx == 0:
            check_labels(batch[1], len(batch[0]), self._count_classes(batch[0]))
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log("train/learning_rate", on_device(rate, self.device))

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        images, classes = batch[0], classes_of(batch[1])
        labels = batch[1].float() if are_soft(batch[1]) else classes
        if self.label_smoothing:
            labels = smoothed(labels, self._count_classes(images), self.label_smoothing)
        (pacing,) = callbacks_of(self.trainer, PaceAdversary)
        if self._in_clean_phase:
            logits = self(images)
            loss = functional.cross_entropy(logits.float(), labels)
        else:
            adversary = pacing.take_turn(batch_idx)
            with without_test_time_augmentation(self.model):
                with (
                    nullcontext() if adversary.fixed_shapes else self._uncompiled(),
                    cast(Any, self.trainer).profiler.profile("adversary"),
                ):
                    examples = pacing.examples(adversary, images, classes)
                self._log_adversary(examples, classes, batch_idx, pacing.metric_keys("mean_norm"))
            inputs = self.model, images, examples.images, labels
            if self.awp:
                self._undo_awp = perturb_weights(
                    self.model, lambda: self.objective(*inputs)[0], self.awp
                )
            loss, logits = self.objective(*inputs)
            pacing.count_errors(logits, classes, batch_idx)
        self.log("train/step_loss", loss)
        metrics = {
            "train/loss": loss,
            "train/accuracy": (logits.argmax(1) == classes).float().mean(),
            "train/adversarial_phase": float(not self._in_clean_phase),
        }
        log_epoch_means(self, metrics | pacing.context.logged, len(images))
        pacing.context.logged.clear()
        return loss

    def on_after_backward(self) -> None:
        if self._undo_awp is not None:
            self._undo_awp()
            self._undo_awp = None

    def on_train_end(self) -> None:
        is_cut_short = self.trainer.should_stop and not self.has_met_adversary
        if is_cut_short and self.adversarial.epochs and self.trainer.is_global_zero:
            warnings.warn(NEVER_ATTACKED, stacklevel=1)

    def validation_step(
        self, batch: Sequence[Tensor], batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        with self._uncompiled():
            self._scores.log_batch(self, "val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Returns which of the images are classified correctly."""
        with self._uncompiled():
            return self._scores.log_batch(self, self.test_stage, batch, batch_idx, dataloader_idx)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint.setdefault(CARD_KEY, {})
        own.update(format=CHECKPOINT_FORMAT, model=self.model.card.stored())
        threats = [one.stored() for one in self.threats]
        own["arguments"] = as_plain_values(
            self, compile=self._wants_compile, threat=threats or None
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CARD_KEY] = migrate_checkpoint(checkpoint.get(CARD_KEY, {}))

    def _uncompiled(self) -> AbstractContextManager[Any]:
        """For passes that are rare or vary in size: each would compile the network again."""
        return torch.compiler.set_stance("force_eager") if self._wants_compile else nullcontext()

    def _count_classes(self, images: Tensor) -> int:
        if not self._classes:
            # A resumed run counts in another step, so this must leave the random numbers alone.
            with torch.random.fork_rng([]), frozen(self.model), self._uncompiled():
                self._classes = self(images[:2]).shape[1]
        return self._classes

    def _log_adversary(
        self, examples: Examples, classes: Tensor, batch_idx: int, norm_keys: list[str]
    ) -> None:
        metrics = {**dict.fromkeys(norm_keys, examples.norm.mean()), **metrics_of(examples)}
        if batch_idx % _BATCHES_PER_FOOLING_RATE == 0:
            with frozen(self.model), self._uncompiled():
                fooled = self(examples.images).argmax(1) != classes
            metrics["adversary/fooling_rate"] = fooled.float().mean()
        log_epoch_means(self, metrics, len(classes))
