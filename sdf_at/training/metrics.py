"""The module's metrics: clean scores that count each image once, and means that never wait."""

from collections.abc import Mapping, Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric

from sdf_at.data import as_sequence
from sdf_at.evaluation import full_precision, monitoring
from sdf_at.training.labels import classes_of
from sdf_at.training.streams import listed_loaders, repeats_another_process

# Logged in `fit`, for the collapse guard.
_COUNTS = ("commonest_answer", "commonest_label", "samples", "classes", "balanced_accuracy")
_BINS = 4096  # Classes beyond this many share a bin.


class ClassCounts(Metric):
    """One of `_COUNTS`, from each class's number of images, of answers, and of right answers."""

    counts: Tensor

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name
        self.add_state("counts", torch.zeros(3, _BINS), "sum")

    def update(self, classes: Tensor, answers: Tensor) -> None:
        ones = torch.ones_like(classes, dtype=torch.float32)
        self.counts[0].index_add_(0, classes % _BINS, ones)
        self.counts[1].index_add_(0, answers % _BINS, ones)
        self.counts[2].index_add_(0, classes % _BINS, (answers == classes).float())

    def compute(self) -> Tensor:
        images, answers, right = self.counts
        return {
            "commonest_answer": answers.max() / images.sum(),
            "commonest_label": images.max() / images.sum(),
            "samples": images.sum(),
            "classes": (images > 0).sum().float(),
            "balanced_accuracy": (right / images.clamp(min=1)).sum() / (images > 0).sum(),
        }[self._name]


class CleanScores(nn.ModuleDict):
    """Lightning's own means round the count when processes hold unequal numbers of images.

    `attribute` is where the LightningModule keeps this, which Lightning needs to know.
    """

    def __init__(self, attribute: str) -> None:
        names = ("accuracy", "loss")
        super().__init__({name: MeanMetric(nan_strategy="disable") for name in names})
        self.update({name: ClassCounts(name) for name in _COUNTS})
        self._attribute, self._repeated = attribute, set[int]()

    def begin(self, loaders: Any) -> None:
        """Every process calls this before an epoch's first batch."""
        numbered = enumerate(listed_loaders(loaders))
        self._repeated = {index for index, one in numbered if repeats_another_process(one)}

    def log_batch(
        self, module: LightningModule, stage: str, batch: Sequence[Tensor], index: int, loader: int
    ) -> None:
        """The first loader's keys never have a suffix."""
        trainer = module.trainer
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        real = 0 if loader in self._repeated else count_before_padding(loaders, loader, index)
        batch = as_sequence(batch)
        images, classes = batch[0][:real], classes_of(batch[1][:real])
        answers, losses = classes, images.new_zeros(0)
        if len(classes):  # A process's share of the last batch can be empty.
            with monitoring(trainer.state.fn == "fit"), full_precision():
                logits = module(images)
            answers = logits.argmax(1)
            losses = functional.cross_entropy(logits, classes, reduction="none")
        suffix = f"/dataloader_idx_{loader}" if loader else ""
        updates: dict[str, tuple[Tensor, ...]] = {
            f"accuracy{suffix}": ((answers == classes).float(),),
            f"loss{suffix}": (losses,),
        }
        if not loader and trainer.state.fn == "fit":
            updates |= dict.fromkeys(_COUNTS, (classes, answers))
        elif not loader and trainer.testing:
            updates["samples"] = classes, answers
        for name, values in updates.items():
            if name not in self:
                with torch.inference_mode(False):  # Training must be able to reset it.
                    self[name] = MeanMetric(nan_strategy="disable").to(module.device)
            (metric := cast(Metric, self[name])).update(*values)
            module.log(
                f"{stage}/{name}", metric, batch_size=len(classes), add_dataloader_idx=False,
                metric_attribute=f"{self._attribute}.{name}",
            )  # fmt: skip


def count_before_padding(loaders: Any, loader_index: int, batch_index: int) -> int | None:
    """How many of this batch's images are real, if a sampler evens out the shares with repeats."""
    loader = listed_loaders(loaders)[loader_index]
    sampler: Any = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not loader.batch_size:
        return None
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return max(own - batch_index * loader.batch_size, 0)


class _EpochMean(Metric):
    """torchmetrics' own MeanMetric would copy each weight to the device, and wait for that."""

    total: Tensor
    images: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(()), "sum")
        self.add_state("images", torch.tensor(0), "sum")

    def update(self, value: Tensor | float, images: int) -> None:
        self.total.add_(value, alpha=images)
        self.images.add_(images)

    def compute(self) -> Tensor:
        return self.total / self.images


_MEANS = WeakKeyDictionary[Trainer, dict[str, _EpochMean]]()


def log_epoch_means(
    module: LightningModule, metrics: Mapping[str, Tensor | float], images: int
) -> None:
    """A call of `log` takes about a millisecond, so each mean is handed over once an epoch."""
    means = _MEANS.setdefault(module.trainer, {})
    for key, value in metrics.items():
        if key not in means or not means[key].update_called:  # Lightning resets it after an epoch.
            means[key] = _EpochMean().to(module.device)
            module.log(key, means[key], on_step=False, on_epoch=True, metric_attribute=key)
        means[key].update(value, images)


def on_device(value: Tensor | float, device: torch.device | str) -> Tensor:
    """`log` would copy a Python number to the device, and so wait for all of its work."""
    return value if isinstance(value, Tensor) else torch.full((), float(value), device=device)
