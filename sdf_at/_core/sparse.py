"""Greedy choices among the values of flat rows (B, D), for l1 and l0. No value is read on the host,
and torch is not loaded."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

_BISECTIONS, _LOG_RANGE = 14, 20.0


def greedy_shares(priority: Tensor, amounts: Tensor, total: Tensor) -> Tensor:
    """The fraction taken of each amount, in order of priority, until they add up to `total`.

    >>> import torch
    >>> greedy_shares(torch.tensor([[1.0, 3, 2]]), torch.tensor([[4.0, 4, 4]]), torch.tensor([5.0]))
    tensor([[0.0000, 1.0000, 0.2500]])
    """
    order = priority.argsort(dim=1, descending=True, stable=True)
    ordered = amounts.gather(1, order)
    left = total.unsqueeze(1) - (ordered.cumsum(1) - ordered)
    shares = (left / ordered).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
    return shares.scatter(1, order, shares)


def are_largest(scores: Tensor, count: Tensor) -> Tensor:
    """Which scores are among their row's `count` largest."""
    order = scores.argsort(dim=1, descending=True, stable=True)
    ranks = order.new_ones(order.shape[1]).cumsum(0)
    chosen = ranks <= count.unsqueeze(1)
    return chosen.scatter(1, order, chosen)


def soft_threshold(sizes: Tensor, most: Tensor, rates: Tensor | float, total: Tensor) -> Tensor:
    """clamp(sizes − θ rates, 0, most), for the least θ ≥ 0 that keeps a row's sum to `total`."""

    def shrunk(log_threshold: Tensor) -> Tensor:
        return (sizes - log_threshold.exp() * rates).clamp_(min=0).minimum(most)

    total = total.unsqueeze(1)
    above = (sizes / rates).amax(1, keepdim=True).log() + 1e-3
    for halving in range(1, _BISECTIONS + 1):
        middle = above - _LOG_RANGE / 2**halving
        above = above.where(shrunk(middle).sum(1, keepdim=True) > total, middle)
    short, long = shrunk(above), shrunk(above - _LOG_RANGE / 2**_BISECTIONS)
    # The sum is linear between the two, but for a rare kink.
    missing, gap = total - short.sum(1, keepdim=True), (long - short).sum(1, keepdim=True)
    cut = short.lerp(long, (missing / gap).nan_to_num(0.0).clamp(0, 1))
    whole = sizes.minimum(most)
    return whole.where(whole.sum(1, keepdim=True) <= total, cut)
