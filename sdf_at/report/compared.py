"""One result as `compare` sees it, whether it is an evaluation or a training run."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cell:
    """`text` shows one result in full. `images` is given where a run's figure has its own count.

    A cell that only repeats another is not `needed`: its row shows if another column needs it.
    """

    value: float
    text: str
    is_share: bool = False
    images: int | None = None
    needed: bool = True


@dataclass(frozen=True)
class Compared:
    """Results with the same `experiment` and `images` differ only in their seed.

    `images` is an evaluation's hash of them. A run has none, so there it stands for the data's name
    and the settings that choose the images.
    """

    path: Path
    name: str
    is_run: bool
    experiment: str
    seed: str
    data: str
    images: str
    cells: dict[str, Cell]
    warnings: list[str]
