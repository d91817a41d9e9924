"""What the check on first contact finds out about a model, and how the model is then called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.outputs import SUM_TOLERANCE, LastActivation, as_logits, choose_scores

Model = Callable[[Tensor], Any]


@dataclass(frozen=True)
class Calling:
    """How to get logits from a model. The defaults suit an ordinary one.

    Attributes:
        dtype: What the images are cast to.
        copies: The model writes into its input, so it gets a copy.
        detaches: It fails on an input that asks for a gradient.
        batch: The only batch size that it takes. Batches are cut and padded to it.
        pads_single: It fails on one image, so it gets that image twice.
        widths: Those that the logits are likely to have, where the output has several.
        unsquashes: It ends in a softmax or a sigmoid, whose input is taken.
        probabilities: It returns probabilities that were made in some other way.
    """

    dtype: torch.dtype | None = None
    copies: bool = False
    detaches: bool = False
    batch: int | None = None
    pads_single: bool = False
    widths: tuple[int, ...] = ()
    unsquashes: bool = False
    probabilities: bool = False

    def logits(self, model: Model, images: Tensor) -> Tensor:
        scores = self.scores(model, images)
        if not self.probabilities:
            return as_logits(scores)
        if scores.shape[1] == 1:
            scores = torch.cat([1 - scores, scores], 1)
        return as_logits(scores, loose_tolerance(scores))

    def scores(self, model: Model, images: Tensor) -> Tensor:
        """The part of the output that scores the classes, as (B, K)."""
        size = self.batch or (2 if self.pads_single and len(images) == 1 else None)
        if size is None:
            return self._call(model, images)
        places = torch.arange(size, device=images.device)
        parts = images.split(size)
        return torch.cat([self._call(model, one[places % len(one)])[: len(one)] for one in parts])

    def _call(self, model: Model, images: Tensor) -> Tensor:
        given = images.detach() if self.detaches else images
        if self.dtype is not None or self.copies:
            given = given.to(self.dtype or given.dtype, copy=True)
        if self.unsquashes:
            with LastActivation() as activation:
                output = model(given)
        else:
            output = model(given)
        _, scores = choose_scores(output, len(images), self.widths)
        behind = activation.behind(scores) if self.unsquashes else None
        return (scores if behind is None else behind).to(images.device)


def loose_tolerance(scores: Tensor) -> float:
    """How nearly probabilities of this dtype add up to 1."""
    return max(100 * SUM_TOLERANCE, 2 * torch.finfo(scores.dtype).eps)


@dataclass(frozen=True)
class Behaviour:
    """How a model behaves in eval mode.

    Attributes:
        classes: The number of logits, which is 2 for a binary model.
        one_output: Whether it is a binary model with one output.
        calling: How it has to be called.
        random: Whether it answers the same image differently from call to call.
        keeps_state: Whether it does so without drawing from a global random generator.
        no_gradient: Why no gradient reaches the images and what to change, or None if one does.
        remarks: What was guessed, or limits a result.
    """

    classes: int
    one_output: bool
    calling: Calling
    random: bool = False
    keeps_state: bool = False
    no_gradient: str | None = None
    remarks: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """Sentences for the user, which belong in the results. An ordinary model has none."""
        notes = list(self.remarks)
        if self.calling.dtype is not None:
            name = str(self.calling.dtype).removeprefix("torch.")
            notes.append(f"The model works in {name}, so images are cast to it.")
        if self.calling.batch is not None:
            notes.append(
                f"The model takes only batches of {self.calling.batch}, so batches are cut and "
                "padded to that size. The padding is not counted in the passes."
            )
        if self.random:
            cause = "keeps state or a generator of its own" if self.keeps_state else "is random"
            notes.append(
                f"The model {cause}: it gives the same image other logits each time, so an "
                "example that fools it once may not fool it again."
            )
        if self.no_gradient:
            notes.append(
                f"{self.no_gradient} Until then gradient attacks fail, which is no sign of "
                "robustness, unless --surrogate gives them another model's gradients."
            )
        return notes
