"""What the model check finds out about a model, and how its logits are then taken."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.outputs import (
    LastActivation,
    as_logits,
    choose_scores,
    log_of_probabilities,
    two_or_more,
)

Model = Callable[[Tensor], Any]
# What a model raises for an input that it cannot take.
REFUSALS = (RuntimeError, ValueError, AssertionError, IndexError, TypeError)


@dataclass(frozen=True)
class Traits:
    """How a model behaves in eval mode. The defaults are those of an ordinary one.

    Attributes:
        classes: The number of logits, which is 2 for a binary model.
        random: It answers the same image differently from call to call.
        keeps_state: It does so without drawing from a global random generator.
        no_gradient: Why no gradient reaches the images and what to change, or None if one does.
        remarks: What else the user should know.
        dtype: What the images are cast to.
        copies: It writes into its input, so it gets a copy.
        detaches: It fails on an input that asks for a gradient.
        batch: A batch size that it takes. A batch that it fails on is cut and padded to that.
        only_batch: It takes no other size.
        widths: Those that the logits are likely to have, where the output has several.
        unsquashes: It ends in a softmax or a sigmoid, whose input is taken.
        probabilities: It returns probabilities that were made in some other way.
    """

    classes: int = 0
    random: bool = False
    keeps_state: bool = False
    no_gradient: str | None = None
    remarks: tuple[str, ...] = ()
    dtype: torch.dtype | None = None
    copies: bool = False
    detaches: bool = False
    batch: int = 1
    only_batch: bool = False
    widths: tuple[int, ...] = ()
    unsquashes: bool = False
    probabilities: bool = False

    @property
    def notes(self) -> list[str]:
        """Sentences for the user, which belong in the results. An ordinary model has none."""
        if self.no_gradient is None:
            return list(self.remarks)
        return [*self.remarks, f"{self.no_gradient} That attacks fail is no sign of robustness."]

    def logits(self, model: Model, images: Tensor) -> Tensor:
        """(B, K) with K ≥ 2."""
        scores = self.scores(model, images)
        if not self.probabilities:
            return two_or_more(scores)
        # Row by row, as it may return logits in train mode.
        return log_of_probabilities(scores) if scores.shape[1] == 1 else as_logits(scores, 1e-3)

    def scores(self, model: Model, images: Tensor) -> Tensor:
        """The part of the output that scores the classes, as (B, K)."""
        try:
            if not self.only_batch:
                return self._call(model, images)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS:
            # An attack's batches shrink as it goes, so a size that fails can turn up at any time.
            # While weights are trained, padding would change the batch statistics.
            if self.batch == len(images) or _is_trained(model):
                raise
        places = torch.arange(self.batch, device=images.device)
        parts = images.split(self.batch)
        return torch.cat([self._call(model, one[places % len(one)])[: len(one)] for one in parts])

    def _call(self, model: Model, images: Tensor) -> Tensor:
        given = images.detach() if self.detaches else images
        if self.dtype is not None or self.copies:
            given = given.to(self.dtype or given.dtype, copy=True)
        if self.unsquashes:
            with LastActivation() as activation:
                output = model(given)
            scores = activation.behind(choose_scores(output, len(images), self.widths))
        else:
            scores = choose_scores(model(given), len(images), self.widths)
        return scores if scores.device == images.device else scores.to(images.device)


def _is_trained(model: Model) -> bool:
    if not (isinstance(model, nn.Module) and getattr(model, "training", False)):
        return False
    return any(weight.requires_grad for weight in model.parameters())
