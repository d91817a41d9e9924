"""Clean accuracy and loss, with each image counted once on any number of processes."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric

from sdf_at.evaluation import full_precision, monitoring
from sdf_at.training.labels import classes_of

_COUNTS = ("commonest_answer", "commonest_label", "samples")  # Logged for the guard, in `fit`.
_BINS = 4096  # Classes beyond this many share a bin.


class ClassCounts(Metric):
    """The fraction of the commonest class or, with `total`, the number of images."""

    counts: Tensor

    def __init__(self, total: bool = False) -> None:
        super().__init__()
        self._total = total
        self.add_state("counts", torch.zeros(_BINS), "sum")

    def update(self, classes: Tensor) -> None:
        self.counts.index_add_(0, classes % _BINS, torch.ones_like(classes, dtype=torch.float32))

    def compute(self) -> Tensor:
        return self.counts.sum() if self._total else self.counts.max() / self.counts.sum()


class CleanScores(nn.ModuleDict):
    """Lightning's own means round the count when processes hold unequal numbers of images.

    `attribute` is where the LightningModule keeps this, which Lightning needs to know.
    """

    def __init__(self, attribute: str) -> None:
        names = ("accuracy", "loss")
        super().__init__({name: MeanMetric(nan_strategy="disable") for name in names})
        self.update({name: ClassCounts(total=name == "samples") for name in _COUNTS})
        self._attribute = attribute

    def log_batch(
        self, module: LightningModule, stage: str, batch: Sequence[Tensor], index: int, loader: int
    ) -> Tensor:
        """Returns which images are right. The first loader's keys never have a suffix."""
        trainer = module.trainer
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        real = count_before_padding(loaders, loader, index)
        images, classes = batch[0][:real], classes_of(batch[1][:real])
        with monitoring(trainer.state.fn == "fit"):
            scores = _scores_of(module, images, classes)
        for name, values in scores.items():
            if name in _COUNTS and (loader or trainer.state.fn != "fit"):
                continue
            name += f"/dataloader_idx_{loader}" if loader else ""
            if name not in self:
                with torch.inference_mode(False):  # Training must be able to reset it.
                    self[name] = MeanMetric(nan_strategy="disable").to(module.device)
            (mean := cast(Metric, self[name])).update(values)
            module.log(
                f"{stage}/{name}", mean, batch_size=len(classes), add_dataloader_idx=False,
                metric_attribute=f"{self._attribute}.{name}",
            )  # fmt: skip
        return scores["accuracy"].bool()


def _scores_of(model: nn.Module, images: Tensor, classes: Tensor) -> dict[str, Tensor]:
    """Each image's values. A process's share of the last batch can be empty."""
    if not len(classes):
        return dict.fromkeys(("accuracy", "loss"), images.new_zeros(0)) | dict.fromkeys(
            _COUNTS, classes
        )
    with full_precision():
        logits = model(images)
    return {
        "accuracy": (logits.argmax(1) == classes).float(),
        "loss": functional.cross_entropy(logits, classes, reduction="none"),
        **dict(zip(_COUNTS, (logits.argmax(1), classes, classes), strict=True)),
    }


def count_before_padding(loaders: Any, loader_index: int, batch_index: int) -> int | None:
    """How many of this batch's images are real, if a sampler evens out the shares with repeats."""
    loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    loader = loaders[loader_index] if isinstance(loaders, list | tuple) else loaders
    sampler: Any = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not loader.batch_size:
        return None
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return max(own - batch_index * loader.batch_size, 0)
