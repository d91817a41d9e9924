"""An evaluation's results."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

RESULTS_FORMAT = 1
BEST = "best"


class GalleryItem(NamedTuple):
    image: Tensor
    example: Tensor
    label: str
    prediction: str
    norm: str
    distance: float


@dataclass
class Evaluation:
    """What becomes results.json, samples.csv, the saved examples and the page's gallery."""

    results: dict[str, Any]
    samples: dict[str, list[Any]]
    examples: dict[str, Tensor] = field(default_factory=dict)
    gallery: list[GalleryItem] = field(default_factory=list)
