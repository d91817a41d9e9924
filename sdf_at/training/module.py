"""The LightningModule: clean epochs, then adversarial ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import MeanMetric

from sdf_at._core.checks import check_images, check_sizes
from sdf_at._core.errors import check_format
from sdf_at._core.model_access import frozen, logits_of
from sdf_at.evaluation import full_precision
from sdf_at.models import CARD_KEY, CHECKPOINT_FORMAT, Card, Classifier, WideResNet
from sdf_at.training.adversaries.base import Adversary, Examples
from sdf_at.training.adversaries.sdf import SuperDeepFool
from sdf_at.training.awp import perturb_weights
from sdf_at.training.objectives.base import Objective
from sdf_at.training.objectives.cross_entropy import CrossEntropy
from sdf_at.training.phase import Phase

_PAPER_CLEAN = Phase(200, 0.1, milestones=(60, 120, 160))
_PAPER_ADVERSARIAL = Phase(60, 8e-4)
# The fooling rate costs a forward pass of its own, so it is taken on a sample of the batches.
_BATCHES_PER_FOOLING_RATE = 8


class AdversarialTraining(LightningModule):
    """Trains a classifier by SGD on batches of [0, 1] pixels and labels.

    Training ends with the second phase, or at the Trainer's own limit if that comes first.

    Args:
        network: The classifier: any module, such as those in `sdf_at.models`. WRN-28-10 by default.
        adversary: Makes the examples: `SuperDeepFool` (the default), `PGD`, `DDN` or your own.
        objective: Their loss: `CrossEntropy` (the default), `Trades`, `Mart`, `Hat` or your own.
        clean: The first phase, on clean images.
        adversarial: The second phase.
        mean: Channel means, subtracted inside the model.
        std: Channel standard deviations, divided by inside the model.
        momentum: SGD's momentum.
        weight_decay: SGD's weight decay.
        awp: The γ of adversarial weight perturbation in the second phase; 0 is off.
        channels_last: Keep the weights in that memory format.
        compile: Run the network through `torch.compile`.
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
    ) -> None:
        super().__init__()
        check_sizes(momentum=momentum, weight_decay=weight_decay, awp=awp)
        network, card = WideResNet(dropout=0.3) if network is None else network, Card()
        if isinstance(network, Classifier):
            card = network.card
            network = network.network
        if mean is not None or std is not None:
            card = replace(card, mean=mean, std=std)
        self.model = Classifier(network, card).train()
        self.adversary = adversary or SuperDeepFool()
        self.objective = objective or CrossEntropy()
        self.objective.attach(self.model)
        self.clean, self.adversarial = clean, adversarial
        self.momentum, self.weight_decay, self.awp = momentum, weight_decay, awp
        self.channels_last, self._wants_compile = channels_last, compile
        means = {name: MeanMetric(nan_strategy="disable") for name in ("accuracy", "loss")}
        self._means = nn.ModuleDict(means)
        self._undo_awp: Callable[[], None] | None = None
        self.test_stage = "test"  # The first word of the keys that a test logs.

    @property
    def _in_clean_phase(self) -> bool:
        return self.current_epoch < self.clean.epochs or not self.adversarial.epochs

    def place_in_phase(self) -> tuple[str, Phase, int]:
        """The current phase's name and settings, and how many of its epochs are done."""
        if self._in_clean_phase:
            return "clean", self.clean, self.current_epoch
        return "adversarial", self.adversarial, self.current_epoch - self.clean.epochs

    def forward(self, images: Tensor) -> Tensor:
        return logits_of(self.model, images)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(
            self.parameters(), 0.0, momentum=self.momentum, weight_decay=self.weight_decay
        )

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        epochs, limit = self.clean.epochs + self.adversarial.epochs, self.trainer.max_epochs
        if limit is None or not 0 <= limit <= epochs:
            self.trainer.fit_loop.max_epochs = epochs
        if self.channels_last:  # Before DDP lays out its gradient buckets.
            self.model.to(memory_format=torch.channels_last)
        if self._wants_compile:
            # An attack takes several gradients of one forward pass, which donation forbids.
            torch._functorch.config.donated_buffer = False  # noqa: SLF001
            self.model.network.compile()

    def on_train_epoch_start(self) -> None:
        if self.current_epoch == self.clean.epochs:
            self.objective.begin(self.model)

    def on_train_batch_start(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        if batch_idx == 0:
            check_images(batch[0])
        _, phase, epoch = self.place_in_phase()
        parts = self.trainer.accumulate_grad_batches
        middle_of_step = (batch_idx // parts + 0.5) * parts / self.trainer.num_training_batches
        rate = phase.rate_at(epoch + middle_of_step)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        self.log("train/learning_rate", rate)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        images, labels = batch[0], batch[1].long()
        if self._in_clean_phase:
            logits = self(images)
            loss = functional.cross_entropy(logits.float(), labels)
        else:
            examples = self.adversary(self.model, images, labels)
            self._log_adversary(examples, labels, batch_idx)
            inputs = self.model, images, examples.images, labels
            if self.awp:
                self._undo_awp = perturb_weights(
                    self.model, lambda: self.objective(*inputs)[0], self.awp
                )
            loss, logits = self.objective(*inputs)
        self.log("train/step_loss", loss)
        figures = {
            "train/loss": loss,
            "train/accuracy": (logits.argmax(1) == labels).float().mean(),
            "train/adversarial_phase": float(not self._in_clean_phase),
        }
        self._log_epoch_means(figures, len(labels))
        return loss

    def on_after_backward(self) -> None:
        if self._undo_awp is not None:
            self._undo_awp()
            self._undo_awp = None

    def _log_adversary(self, examples: Examples, labels: Tensor, batch_idx: int) -> None:
        figures: dict[str, Tensor | float] = {
            "adversary/mean_norm": examples.norm.mean(),
            "adversary/share_capped": examples.capped.float().mean(),
            "adversary/forwards": examples.forwards,
            "adversary/backwards": examples.backwards,
        }
        if batch_idx % _BATCHES_PER_FOOLING_RATE == 0:
            with frozen(self.model):
                fooled = self(examples.images).argmax(1) != labels
            figures["adversary/fooling_rate"] = fooled.float().mean()
        self._log_epoch_means(figures, len(labels))

    def _log_epoch_means(self, figures: Mapping[str, Tensor | float], count: int) -> None:
        self.log_dict(figures, on_step=False, on_epoch=True, sync_dist=True, batch_size=count)

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._score(batch, "val")

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._score(batch, self.test_stage)

    def _score(self, batch: Sequence[Tensor], prefix: str) -> None:
        images, labels = batch[0], batch[1].long()
        correct = loss = images.new_zeros(0)
        if len(labels):  # A process's share of the last batch can be empty.
            with full_precision():
                logits = self(images)
            correct = (logits.argmax(1) == labels).float()
            loss = functional.cross_entropy(logits, labels, reduction="none")
        # Lightning's own means round the count when processes hold unequal numbers of images.
        for name, values in (("accuracy", correct), ("loss", loss)):
            metric = cast(MeanMetric, self._means[name])
            metric.update(values)
            self.log(f"{prefix}/{name}", metric, batch_size=len(labels))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint.setdefault(CARD_KEY, {})
        own.update(format=CHECKPOINT_FORMAT, model=self.model.card.stored())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format("checkpoint", checkpoint.get(CARD_KEY, {}).get("format"), CHECKPOINT_FORMAT)
