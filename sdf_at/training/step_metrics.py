"""Log a training step's metrics without waiting for the device."""

from collections.abc import Mapping

import torch
from lightning import LightningModule
from torch import Tensor

from sdf_at.training.adversaries.base import Examples

Metrics = Mapping[str, Tensor | float]


def metrics_of(examples: Examples) -> Metrics:
    return {
        "adversary/mean_norm": examples.norm.mean(),
        "adversary/share_capped": examples.capped.float().mean(),
        "adversary/forwards": examples.forwards,
        "adversary/backwards": examples.backwards,
    }


def log_epoch_means(module: LightningModule, metrics: Metrics, images: int) -> None:
    values = {key: on_device(value, module.device) for key, value in metrics.items()}
    module.log_dict(values, on_step=False, on_epoch=True, sync_dist=True, batch_size=images)


def on_device(value: Tensor | float, device: torch.device | str) -> Tensor:
    """`log` would copy a Python number to the device, and so wait for all of its work."""
    return value if isinstance(value, Tensor) else torch.full((), float(value), device=device)
