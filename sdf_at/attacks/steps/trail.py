"""Each image's distance to the boundary, from the passes that a search has made anyway."""

from typing import NamedTuple

import torch
from torch import Tensor

# A secant is trusted if the boundary lies within this multiple of its point's length.
_NEAR = 1.1


class Crossing(NamedTuple):
    """For each image: how far the boundary is, whether it was crossed, and the class beyond it."""

    distance: Tensor
    success: Tensor
    rival: Tensor


class Trail:
    """The points that a search has evaluated. Its first pass is on the images themselves.

    Attributes:
        expected: The distances by the first gradient, where the search has noted them.
    """

    def __init__(self) -> None:
        self.passes = list[tuple[Tensor, Tensor, Tensor]]()  # Rows, lengths and logits.
        self.expected: Tensor | None = None

    def covers(self, count: int) -> bool:
        return bool(self.passes) and len(self.passes[0][0]) == count

    def crossing(self, classes: Tensor, step_lengths: Tensor) -> Crossing:
        """A search that evaluated only the images is taken to have stepped onto the boundary."""
        rows, lengths, logits = (torch.cat(parts) for parts in zip(*self.passes, strict=True))
        leads = _leads(logits.to(lengths), classes[rows])
        clean_lead, clean_rival = leads[: len(classes)].max(1)
        if len(self.passes) > 1:
            found = _by_secants(rows, lengths, leads, len(classes))
        else:
            distance = step_lengths if self.expected is None else self.expected
            found = Crossing(distance.where(distance > 0, torch.inf), distance > 0, clean_rival)
        is_wrong = clean_lead > 0
        return Crossing(
            found.distance.masked_fill(is_wrong, 0),
            found.success | is_wrong,
            clean_rival.where(is_wrong | found.distance.isinf(), found.rival),
        )


def _leads(logits: Tensor, classes: Tensor) -> Tensor:
    """z_k − z_y for each class k, and −∞ for y itself."""
    own = classes.unsqueeze(1)
    return (logits - logits.gather(1, own)).scatter_(1, own, -torch.inf)


def _by_secants(rows: Tensor, lengths: Tensor, leads: Tensor, count: int) -> Crossing:
    """On the line from an image to a point, each class's lead is taken to be linear."""

    def least(values: Tensor) -> Tensor:
        return values[:count].scatter_reduce(0, rows, values, "amin", include_self=False)

    before = leads[rows]
    rises = (leads > before) & (lengths > 0).unsqueeze(1)
    fraction, rival = (before / (before - leads)).where(rises, torch.inf).min(1)
    distance = (fraction * lengths).where(fraction.isfinite(), torch.inf)
    # The shortest of the trusted secants counts, or else the one that came nearest to crossing.
    nearest = least(fraction)
    rank = distance.where(fraction < _NEAR, torch.inf).where(nearest[rows] < _NEAR, fraction)
    places = torch.arange(len(rows), device=rows.device)
    chosen = least(places.where(rank == least(rank)[rows], len(rows) - 1))
    return Crossing(distance[chosen], nearest < 1, rival[chosen])
