"""What an adversary or an objective may know of the training step that it serves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, distributed

from sdf_at._core.errors import InputError
from sdf_at._core.threat import PAPER_THREAT, ThreatModel
from sdf_at.attacks.steps.trail import Crossing, Trail

NO_BOUNDARY = (
    "The objective needs each image's boundary, which this adversary does not seek. Use "
    "SuperDeepFool, DDN, or OnePass with --model.adaptive_steps 0."
)


@dataclass(frozen=True)
class Attack:
    """What the adversary found for each image, in eval mode. Reading it costs no pass.

    Attributes:
        length: The example's norm, after the overshoot and the cap.
        capped: Whether the cap cut the example down.
    """

    length: Tensor
    capped: Tensor
    find_crossing: Callable[[], Crossing] | None = None

    @property
    def distance(self) -> Tensor:
        """To the boundary: 0 for a misclassified image, and infinite if none is in sight."""
        return self._crossing.distance

    @property
    def success(self) -> Tensor:
        """Whether the search met a misclassified point. If not, `distance` is extrapolated."""
        return self._crossing.success

    @property
    def rival(self) -> Tensor:
        """The class beyond that boundary."""
        return self._crossing.rival

    @cached_property
    def _crossing(self) -> Crossing:
        if self.find_crossing is None:
            raise InputError(NO_BOUNDARY)
        return self.find_crossing()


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
    known_attack: Attack | None = None
    trail: Trail | None = None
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

    @property
    def attack(self) -> Attack:
        """What the adversary found in this batch."""
        if self.known_attack is None:
            raise InputError("context.attack is for an objective, during a training step.")
        return self.known_attack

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
