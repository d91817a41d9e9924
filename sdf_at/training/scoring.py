"""Clean accuracy and loss, with each image counted once on any number of processes."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DistributedSampler

from sdf_at.evaluation import full_precision


def scores_of(model: nn.Module, images: Tensor, classes: Tensor) -> dict[str, Tensor]:
    """Each image's figures. A process's share of the last batch can be empty."""
    if not len(classes):
        return dict.fromkeys(("accuracy", "loss"), images.new_zeros(0))
    with full_precision():
        logits = model(images)
    return {
        "accuracy": (logits.argmax(1) == classes).float(),
        "loss": functional.cross_entropy(logits, classes, reduction="none"),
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
