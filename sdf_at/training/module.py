"""The LightningModule: clean epochs, then adversarial ones."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, Self, cast

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import LRSchedulerConfig, OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from sdf_at._core.checks import check_counts, check_images, check_sizes
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen, logits_of, modes_of, remember, set_modes, traits_of
from sdf_at._core.model_check import clean_pass
from sdf_at._core.threat import PAPER_THREAT, ThreatModel
from sdf_at.data import as_sequence
from sdf_at.evaluation.conditions import uncompiled
from sdf_at.migrations import CHECKPOINT_FORMAT, migrate_checkpoint
from sdf_at.models import CARD_KEY, Card, Classifier, WideResNet, without_test_time_augmentation
from sdf_at.training import blocks, optimizers
from sdf_at.training.adversaries import Adversary, Examples, SuperDeepFool
from sdf_at.training.arguments import arguments_for, as_plain_values
from sdf_at.training.callbacks import MinimumNormCallback
from sdf_at.training.context import NO_BOUNDARY, Context
from sdf_at.training.curriculum import Curriculum
from sdf_at.training.indices import indices_of, record_indices
from sdf_at.training.labels import are_soft, check_labels, classes_of, smoothed
from sdf_at.training.metrics import CleanScores, log_epoch_means, on_device
from sdf_at.training.modes import check_smallest_batch, frozen_parts, train_unless_frozen
from sdf_at.training.monitors import callbacks_of, mark_missing
from sdf_at.training.muon import Muon
from sdf_at.training.objectives import CrossEntropy, Objective, perturb_weights
from sdf_at.training.optimizers import OptimizerFactory
from sdf_at.training.schedule import (
    Interval,
    Phase,
    PhaseSchedule,
    Place,
    SchedulerFactory,
    follows_the_phases,
    owed_plateau_steps,
)
from sdf_at.training.state import MethodState
from sdf_at.training.streams import count_batches
from sdf_at.training.threats import (
    adversaries_for,
    disagreement,
    trained_for,
    training_threats,
    without_default_lengths,
)

_PAPER_CLEAN = Phase(200, 0.1, milestones=(60, 120, 160))
_PAPER_ADVERSARIAL = Phase(60, 8e-4)
# The fooling rate costs a forward pass of its own, so it is taken on a sample of the batches.
_BATCHES_PER_FOOLING_RATE = 32
NEVER_ATTACKED = "Training stopped in the clean phase, so adversarial training never ran."


class AdversarialTraining(LightningModule):
    """Trains a classifier on batches of inputs and labels, which may be soft.

    Training ends with the second phase, or at the Trainer's own limit if that comes first.
    A subclass that builds an optimiser with a rate or a scheduler of its own keeps those.

    Args:
        network: The classifier: any module, such as those in `sdf_at.models`. WRN-28-10 by default.
        adversary: Makes the examples: `SuperDeepFool` (the default), `PGD`, `DDN` or your own.
        objective: Their loss: `CrossEntropy` (the default), `Trades`, `Mart`, `Mma` or your own.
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
            SGD by default. Its own `lr`, if it is given one, is the rate of the default phases.
        scheduler: Any scheduler's class, in place of the phases' own schedules. It starts anew
            in each phase, from that phase's `learning_rate`.
        scheduler_interval: Whether the scheduler steps after each `epoch` or each `step`.
        nesterov: Use Nesterov's momentum.
        decay_norm_layers: Whether weight decay also acts on batch norm and its like.
        label_smoothing: The fraction of each label that is spread over all classes, in both phases.
        threat: A `ThreatModel`, or text such as `"linf:8/255"`. The adversary and the measuring
            callbacks take from it what their own arguments leave open, and it is validated at.
            It is l2 0.5 by default. Its bounds are the inputs'. Several take turns, batch by batch.
        mirror: At inference, average the logits of an image and of its mirror image.
        ramp: The fraction of the adversarial phase over which the radius rises from 0.
        adaptive_steps: The most steps that the adversary is given, when it falls behind a stronger
            attack. With 0 it keeps its own.
        layer_decay: Each block has this fraction of the rate of the next one, from the head back.
        freeze: Names of the network's parts that do not train, such as `stem` or `layer[12]`.
        gradient_checkpointing: Save memory by computing each block again for the backward pass.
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
        layer_decay: float = 1.0,
        freeze: Sequence[str] = (),
        gradient_checkpointing: bool = False,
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
        self.model = _as_classifier(network, mean, std, mirror)
        blocks.freeze_parts(self.model.network, freeze)
        self._frozen = frozen_parts(self.model)
        train_unless_frozen(self.model, self._frozen)

        self.threats = training_threats(threat) or [PAPER_THREAT]
        self.has_own_threat = threat is not None
        adversary = adversary or SuperDeepFool()
        if self.has_own_threat:
            adversary = without_default_lengths(adversary, self.threat)
        adversaries = adversaries_for(self.threats, adversary)
        self.curriculum = Curriculum(self.threats, adversaries, ramp, adaptive_steps)
        self.objective = objective or CrossEntropy()
        if self.objective.needs_boundaries and not self.curriculum.seeks_boundaries:
            raise InputError(NO_BOUNDARY)
        self.objective.attach(self.model)
        further = {f"adversary in {one.norm}": one for one in adversaries[1:]}
        methods = {"adversary": adversary, **further, "objective": self.objective}
        self._method_state = MethodState(methods)
        threats = trained_for(adversary, self.threats) if adversarial.epochs else self.threats
        self.model.card = replace(self.model.card, threat=[one.stored() for one in threats])

        if (rate := optimizers.own_rate(optimizer, self)) is not None:  # It wins over the defaults.
            if clean is _PAPER_CLEAN:
                clean = replace(clean, learning_rate=rate)
            if adversarial is _PAPER_ADVERSARIAL:
                adversarial = replace(adversarial, learning_rate=rate)
        self.clean, self.adversarial = clean, adversarial
        self.ramp, self.adaptive_steps = ramp, adaptive_steps
        self.momentum, self.weight_decay, self.awp = momentum, weight_decay, awp
        self.channels_last, self.wants_compile = channels_last, compile
        self.optimizer_factory, self.scheduler_factory = optimizer, scheduler
        self.scheduler_interval, self.nesterov = scheduler_interval, nesterov
        self.decay_norm_layers, self.label_smoothing = decay_norm_layers, label_smoothing
        self.layer_decay, self.frozen_names = layer_decay, list(freeze)
        self.gradient_checkpointing = gradient_checkpointing
        self._checkpointed = (
            blocks.checkpoint_blocks(self.model.network) if gradient_checkpointing else []
        )
        self.test_stage = "test"  # The first word of the keys that a test logs.
        self._counted_batches = 0  # Of a loader with no length.
        self._scores = CleanScores("_scores")
        self._undo_awp: Callable[[], None] | None = None
        self._restored: dict[str, Any] = {}  # Our entry in the checkpoint that `fit` resumes.

    def forward(self, images: Tensor) -> Tensor:
        return logits_of(self.model, images)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        batch = as_sequence(batch)
        images, classes, labels = self._unpack(batch)
        if self.place.name == "clean":
            logits = self(images)
            loss = functional.cross_entropy(logits.float(), labels)
            return self._logged(loss, logits.argmax(1) != classes, {})

        threat, adversary = self.curriculum.take_turn(self.trainer, batch_idx)
        context = self._context(threat, batch, batch_idx)
        with self._under_attack(adversary):
            examples = adversary(self.model, images, classes, context)
            metrics = self.curriculum.metrics(examples, context.ramp)
            examples = self.curriculum.check_adversary(
                self.trainer, self.model, adversary, images, examples, classes
            )
        metrics |= self._adversary_metrics(examples, classes, batch_idx)
        context = replace(context, known_attack=self.curriculum.attack_of(examples))

        def objective() -> tuple[Tensor, Tensor]:
            return self._objective(images, examples.images, labels, context)

        if self.awp:
            self._undo_awp = perturb_weights(self.model, lambda: objective()[0], self.awp)
        loss, logits = objective()
        wrong = logits.argmax(1) != classes
        metrics |= self.curriculum.count_errors(self.trainer, wrong, batch_idx)
        return self._logged(loss, wrong, metrics | context.logged)

    def on_after_backward(self) -> None:
        if self._undo_awp is not None:
            self._undo_awp()
            self._undo_awp = None

    def validation_step(
        self, batch: Sequence[Tensor], batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        with self._uncompiled():
            self._scores.log_batch(self, "val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int, dataloader_idx: int = 0) -> None:
        with self._uncompiled():
            self._scores.log_batch(self, self.test_stage, batch, batch_idx, dataloader_idx)

    @property
    def threat(self) -> ThreatModel:
        """The first, if there are several."""
        return self.threats[0]

    @property
    def adversary(self) -> Adversary:
        """That of the first threat model."""
        return self.curriculum.tracks[0].adversary

    @adversary.setter
    def adversary(self, adversary: Adversary) -> None:
        self.curriculum.tracks[0].adversary = adversary

    @property
    def place(self) -> Place:
        return Place.of(self.current_epoch, self.clean, self.adversarial)

    @property
    def has_met_adversary(self) -> bool:
        progress: Any = self.trainer.fit_loop.epoch_progress.current
        return self.adversarial.epochs > 0 and progress.processed > self.clean.epochs

    # The optimiser and its rate.

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The optimiser alone, which a subclass can add groups to before it gets its scheduler."""
        phases = [phase for phase in (self.clean, self.adversarial) if phase.epochs] or [self.clean]
        factors = blocks.rate_factors(self.model.network, self.layer_decay)
        return optimizers.build_optimizer(
            self.optimizer_factory,
            optimizers.parameter_groups(self, self.decay_norm_layers, factors),
            {name: getattr(self, name) for name in optimizers.SHARED_DEFAULTS},
            [phase.learning_rate for phase in phases],
        )

    def build_schedule(self, optimizer: Optimizer) -> PhaseSchedule:
        phases = self.clean, self.adversarial
        return PhaseSchedule(optimizer, *phases, self.scheduler_factory, self.scheduler_interval)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        # Only the Trainer knows where an epoch ends, or where a resume is.
        self._move_schedule(batch_idx)
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)

    def _schedule(self) -> PhaseSchedule | None:
        """Ours, which is made when it is first asked for, unless there is another scheduler."""
        configs, optimizer = self.trainer.lr_scheduler_configs, self.trainer.optimizers[0]
        if not configs and follows_the_phases(optimizer):
            configs.append(LRSchedulerConfig(self.build_schedule(optimizer), interval="step"))
        schedulers = (config.scheduler for config in configs)
        return next((one for one in schedulers if isinstance(one, PhaseSchedule)), None)

    def _move_schedule(self, batch_idx: int) -> None:
        if (schedule := self._schedule()) is not None:
            parts, batches = self.trainer.accumulate_grad_batches, self._batches
            schedule.move_to(self.current_epoch, batch_idx // parts, batches / parts)

    # Lightning's other hooks, in the order in which they come.

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        if self.has_own_threat and not callbacks_of(self.trainer, MinimumNormCallback):
            return [MinimumNormCallback()]
        return []

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        trainer = self.trainer
        validating = [one for one in callbacks_of(trainer, MinimumNormCallback) if one.samples]
        if len(self.threats) > 1 and len(validating) > 1:
            raise InputError("One MinimumNormCallback measures every threat model. Give only one.")
        if warning := self.disagreement():
            rank_zero_warn(warning)
        epochs, limit = self.clean.epochs + self.adversarial.epochs, trainer.max_epochs
        if limit is None or not 0 <= limit <= epochs:
            trainer.fit_loop.max_epochs = epochs
        if self.channels_last:  # Before DDP lays out its gradient buckets.
            self.model.to(memory_format=torch.channels_last)
        blocks.set_checkpointing(self._checkpointed, is_on=True)
        if self.wants_compile:
            # An attack takes several gradients of one forward pass, which donation forbids.
            torch._functorch.config.donated_buffer = False  # noqa: SLF001
            self.model.network.compile()

    def disagreement(self) -> str | None:
        """A sentence, if the adversary's settings keep it from training for the threat model."""
        if self.has_own_threat and self.adversarial.epochs:
            return disagreement(self.adversary, self.threat)
        return None

    def on_fit_start(self) -> None:
        """This comes after a checkpoint is read, and before the optimiser's state is restored."""
        wholes = (self, self.model, self.model.network)
        if not all(getattr(one, "training", True) for one in wholes):  # Left so after a look at it.
            train_unless_frozen(self, self._frozen | frozen_parts(self))
        optimizer = self.trainer.optimizers[0]
        optimizers.check_clipping(optimizer, self.trainer)
        if follows_the_phases(optimizer):
            optimizers.keep_newest_settings(optimizer, self._restored.get("optimizer", {}))
        self._schedule()

    def on_train_start(self) -> None:
        trainer = self.trainer
        self._counted_batches = 0
        if trainer.num_training_batches == math.inf and self._changes_within_an_epoch():
            self._counted_batches = count_batches(trainer.train_dataloader)
        for optimizer in trainer.optimizers:
            if isinstance(optimizer, Muon):
                optimizer.follow_precision(trainer.precision, self.device)
        owed = self._restored.pop("owed_plateau_steps", {})
        for index, config in enumerate(trainer.lr_scheduler_configs):
            if config.reduce_on_plateau and index in owed:
                self.lr_scheduler_step(config.scheduler, owed[index])
        self._move_schedule(0)

    def on_train_epoch_start(self) -> None:
        mark_missing(self.trainer, ("adversary/",), is_missing=self.place.name == "clean")
        if self.current_epoch == self.clean.epochs:
            self.objective.begin(self.model)
        if self._needs_indices and self.place.name != "clean":
            record_indices(self.trainer)

    def on_train_batch_start(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        batch = as_sequence(batch)
        images, box = batch[0], self.threat.domain
        if batch_idx == 0 or not box.is_pixels:  # A table's outlier may be in any batch.
            check_images(images, box)
        if batch_idx == 0:
            check_labels(batch[1], len(images), self._count_classes(images))
            with self._uncompiled():
                check_smallest_batch(self.model, self.trainer, images)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log("train/learning_rate", on_device(rate, self.device))

    def on_validation_model_eval(self) -> None:
        self._modes = modes_of(self)
        super().on_validation_model_eval()

    def on_validation_model_train(self) -> None:
        """By default Lightning restores only the flags, and a LoRA layer needs the call."""
        set_modes(self, self._modes)

    def on_validation_start(self) -> None:
        self._scores.begin(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._scores.begin(self.trainer.test_dataloaders)

    def on_train_epoch_end(self) -> None:
        if (schedule := self._schedule()) is not None:
            schedule.observe(self.current_epoch, self.trainer.callback_metrics)

    def on_train_end(self) -> None:
        is_cut_short = self.trainer.should_stop and not self.has_met_adversary
        if is_cut_short and self.adversarial.epochs and self.trainer.is_global_zero:
            warnings.warn(NEVER_ATTACKED, stacklevel=1)

    def teardown(self, stage: str) -> None:
        blocks.set_checkpointing(self._checkpointed, is_on=False)

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer = self.trainer
        checkpoint.setdefault(CARD_KEY, {}).update(
            format=CHECKPOINT_FORMAT,
            model=self.model.card.stored(),
            arguments=as_plain_values(self),
            curriculum=self.curriculum.state_dict(),
            method=self._method_state.state_dict(),
            optimizer=optimizers.settings_of(trainer.optimizers[0]) if trainer.optimizers else {},
            owed_plateau_steps=owed_plateau_steps(trainer),
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(migrate_checkpoint(checkpoint))
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        self._restored = checkpoint[CARD_KEY]
        if "curriculum" in self._restored:
            self.curriculum.load_state_dict(self._restored["curriculum"])
            self._method_state.load_state_dict(self._restored["method"], self.trainer)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """As in Lightning. The network and the settings come from the file, unless given here."""
        options = arguments_for(cls, checkpoint_path, options)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **options)

    # The parts of a step.

    def _unpack(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The images, their classes, and the labels for the loss, which may be soft."""
        images, classes = batch[0], classes_of(batch[1])
        labels = batch[1].float() if are_soft(batch[1]) else classes
        if self.label_smoothing:
            labels = smoothed(labels, self._count_classes(images), self.label_smoothing)
        return images, classes, labels

    @property
    def _needs_indices(self) -> bool:
        """Only a user's own method may."""
        kinds = type(self.adversary), type(self.objective)
        return not all(kind.__module__.startswith("sdf_at.") for kind in kinds)

    def _context(self, threat: ThreatModel, batch: Sequence[Tensor], batch_idx: int) -> Context:
        place, batches = self.place, self._batches
        progress = (place.done + batch_idx / batches) / place.phase.epochs
        end_of_step = (place.done + (batch_idx + 1) / batches) / place.phase.epochs
        indices, size = None, None
        if self._needs_indices:
            indices, size = indices_of(self.trainer.train_dataloader, batch)
            indices = None if indices is None else indices.to(self.device)
        return Context(threat, self.curriculum.ramp_at(end_of_step), progress, size, indices)

    @contextmanager
    def _under_attack(self, adversary: Adversary) -> Iterator[None]:
        """The model takes one view, as in training, and runs eagerly if batch sizes vary."""
        with (
            without_test_time_augmentation(self.model),
            nullcontext() if adversary.fixed_shapes else self._uncompiled(),
            cast(Any, self.trainer).profiler.profile("adversary"),
        ):
            yield

    def _objective(
        self, images: Tensor, examples: Tensor, labels: Tensor, context: Context
    ) -> tuple[Tensor, Tensor]:
        self.objective.context = context
        try:
            return self.objective(self.model, images, examples, labels)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, IndexError, ValueError) as error:
            if are_soft(labels) and self._takes_classes(images, examples, labels):
                raise InputError(
                    f"{type(self.objective).__name__} needs class indices ({error}). With label "
                    "smoothing or CutMix, an objective's labels are probabilities, one row an "
                    "image: labels.argmax(1) gives their classes."
                ) from error
            raise

    def _takes_classes(self, images: Tensor, examples: Tensor, labels: Tensor) -> bool:
        with suppress(Exception):  # Then the labels were not the cause.
            self.objective(self.model, images, examples, classes_of(labels))
            return True
        return False

    def _adversary_metrics(
        self, examples: Examples, classes: Tensor, batch_idx: int
    ) -> dict[str, Tensor | float]:
        metrics: dict[str, Tensor | float] = {
            "adversary/share_capped": examples.capped.float().mean(),
            "adversary/forwards": examples.forwards,
            "adversary/backwards": examples.backwards,
        }
        if batch_idx % _BATCHES_PER_FOOLING_RATE == 0:
            with frozen(self.model), without_test_time_augmentation(self.model), self._uncompiled():
                fooled = self(examples.images).argmax(1) != classes
            metrics["adversary/fooling_rate"] = fooled.float().mean()
        return metrics

    def _logged(self, loss: Tensor, wrong: Tensor, metrics: dict[str, Tensor | float]) -> Tensor:
        self.log("train/step_loss", loss)
        own: dict[str, Tensor | float] = {
            "train/loss": loss,
            "train/accuracy": (~wrong).float().mean(),
            "train/adversarial_phase": float(self.place.name != "clean"),
        }
        log_epoch_means(self, own | metrics, len(wrong))
        return loss

    @property
    def _batches(self) -> float:
        """In an epoch. Infinite if that is not known."""
        return self._counted_batches or self.trainer.num_training_batches

    def _changes_within_an_epoch(self) -> bool:
        if self.ramp and self.adversarial.epochs:
            return True
        if self._schedule() is None:
            return False
        if self.scheduler_factory is not None:
            return self.scheduler_interval == "step"
        phases = (phase for phase in (self.clean, self.adversarial) if phase.epochs)
        return any(phase.warmup or phase.schedule != "steps" for phase in phases)

    def _uncompiled(self) -> AbstractContextManager[Any]:
        """For passes that are rare or vary in size: each would compile the network again."""
        return uncompiled() if self.wants_compile else nullcontext()

    def _count_classes(self, images: Tensor) -> int:
        """The model is checked here, unless a command has done so. That draws no random number."""
        if (traits := traits_of(self.model)) is None:
            with frozen(self.model), self._uncompiled():
                traits = clean_pass(self.model, images[:2])[0].traits
            remember(self.model, traits)
        return traits.classes


def _as_classifier(
    network: nn.Module | None, mean: list[float] | None, std: list[float] | None, mirror: bool
) -> Classifier:
    network = WideResNet(dropout=0.3) if network is None else network
    card = Card()
    if isinstance(network, Classifier):
        card = network.card
        network = network.network
    if mean is not None or std is not None:
        card = replace(card, mean=mean, std=std)
    return Classifier(network, replace(card, mirror=mirror or card.mirror))
