"""What makes a batch's training examples."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_sizes
from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import frozen
from sdf_at._core.norms import NORMS, NormName, distance_between, norm_named
from sdf_at.training.labels import classes_of


class Examples(NamedTuple):
    """`norm` and `capped` are per image; the passes are means."""

    images: Tensor
    norm: Tensor
    capped: Tensor
    forwards: float
    backwards: float


class Adversary(ABC):
    """Subclass this and write `perturb`. Eval mode, overshoot, cap and bounds are handled here.

    Args:
        norm: `l2` or `linf`.
        cap: Longer perturbations are cut down to this norm.
        overshoot: Lengthen each perturbation by this share, before the cap.
    """

    def __init__(
        self, norm: NormName = "l2", cap: float | None = None, overshoot: float = 0.0
    ) -> None:
        norm_named(norm)
        check_sizes(cap=cap, overshoot=overshoot)
        self.norm, self.cap, self.overshoot = norm, cap, overshoot

    @abstractmethod
    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        """One perturbation for each image, flat or shaped like it. Gradients are enabled.

        `labels` are class indices: a soft label has been replaced by its heaviest class.
        """

    @property
    def fixed_shapes(self) -> bool:
        """Whether the model meets the same batch sizes at every step. Only then is it compiled."""
        return False

    def expected_passes(self, classes: int) -> float:
        """Roughly how many passes an image takes, forward and backward, for a time estimate."""
        return 2 * getattr(self, "steps", 10)

    def __call__(self, model: nn.Module, images: Tensor, labels: Tensor) -> Examples:
        counted, norm = CountedModel(model), NORMS[self.norm]
        with frozen(model), torch.enable_grad():
            perturbation = self.perturb(counted, images, classes_of(labels)).detach().flatten(1)
        perturbation = perturbation * (1 + self.overshoot)
        capped = norm.length(perturbation) > (torch.inf if self.cap is None else self.cap)
        if self.cap is not None:
            perturbation = norm.limit(perturbation, self.cap)
        examples = (images + perturbation.view(images.shape)).clamp_(0, 1)
        return Examples(
            examples,
            distance_between(examples, images, self.norm),
            capped,
            counted.forwards / len(images),
            counted.backwards / len(images),
        )
