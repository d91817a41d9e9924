"""Which threat model a batch trains against, as in E-AT (Croce and Hein, 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

_MEMORY = 0.7  # Of earlier counts, at each update.
_LEAST_ERROR = 0.02  # So that one whose adversary has stopped fooling the model is still checked.


@dataclass
class ThreatTurns:
    """Each gets a share of the batches in proportion to the model's running error against it.

    E-AT draws at random. Here the one that is owed most goes next, which needs no random state.

    >>> turns = ThreatTurns.among(2)
    >>> turns.update(wrong=[75, 25], seen=[100, 100])
    >>> [turns.take() for _ in range(8)].count(0)
    6
    """

    wrong: list[float]
    seen: list[float]
    owed: list[float]

    @classmethod
    def among(cls, count: int) -> Self:
        return cls([0.0] * count, [0.0] * count, [0.0] * count)

    @property
    def shares(self) -> list[float]:
        counts = zip(self.wrong, self.seen, strict=True)
        errors = [max(wrong / seen, _LEAST_ERROR) if seen else 1.0 for wrong, seen in counts]
        return [error / sum(errors) for error in errors]

    def take(self) -> int:
        self.owed = [owed + share for owed, share in zip(self.owed, self.shares, strict=True)]
        turn = self.owed.index(max(self.owed))
        self.owed[turn] -= 1
        return turn

    def update(self, wrong: Sequence[int], seen: Sequence[int]) -> None:
        """Take in the counts of examples since the last update."""
        self.wrong = [_MEMORY * old + new for old, new in zip(self.wrong, wrong, strict=True)]
        self.seen = [_MEMORY * old + new for old, new in zip(self.seen, seen, strict=True)]
