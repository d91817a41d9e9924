"""What an adversary or an objective may know of the training step that it serves."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, distributed

from sdf_at._core.errors import InputError
from sdf_at._core.threat import PAPER_THREAT, ThreatModel


@dataclass(frozen=True)
class Context:
    """An `Adversary` or an `Objective` has one as `self.context`.

    Attributes:
        threat: The threat model of this batch.
        ramp: The fraction of its radius, and of every other length, that this step trains at.
        progress: From 0 to 1 over the adversarial phase.
        dataset_size: One more than the largest index, or None where that is not known.
    """

    threat: ThreatModel = PAPER_THREAT
    ramp: float = 1.0
    progress: float = 1.0
    dataset_size: int | None = None
    known_indices: Tensor | None = None
    logged: dict[str, Tensor | float] = field(default_factory=dict)

    @property
    def indices(self) -> Tensor:
        """Each image's index in the training set, on the images' device."""
        if self.known_indices is None:
            raise InputError(
                "context.indices is not known, as the training loader has none to give. Use a "
                "DataLoader over a map-style Dataset, or have each item be (image, label, index)."
            )
        return self.known_indices

    def log(self, name: str, value: Tensor | float) -> None:
        """Log the epoch's mean as `train/name`. Every process must log the same names."""
        mean = value.detach().float().mean() if isinstance(value, Tensor) else value
        self.logged[f"train/{name}"] = mean

    def gather(self, values: Tensor) -> Tensor:
        """Every process's rows, so that a state for each image can be the same in all of them."""
        if not distributed.is_initialized():
            return values
        parts = [torch.empty_like(values) for _ in range(distributed.get_world_size())]
        distributed.all_gather(parts, values.detach().contiguous())
        return torch.cat(parts)
