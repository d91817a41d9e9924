"""Log a training step's metrics without waiting for the device."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import torch
from lightning import LightningModule, Trainer
from torch import Tensor
from torchmetrics import Metric

from sdf_at.training.adversaries.base import Examples

Metrics = Mapping[str, Tensor | float]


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


def metrics_of(examples: Examples) -> Metrics:
    return {
        "adversary/share_capped": examples.capped.float().mean(),
        "adversary/forwards": examples.forwards,
        "adversary/backwards": examples.backwards,
    }


def log_epoch_means(module: LightningModule, metrics: Metrics, images: int) -> None:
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
