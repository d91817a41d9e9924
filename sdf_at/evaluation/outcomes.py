"""What an evaluation holds in memory beside its records: tensors, for pictures and files."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from sdf_at.evaluation.records import Results


@dataclass(frozen=True)
class Shown:
    """The first batch's images and examples, for pictures. `answers` are those to the examples."""

    images: Tensor
    examples: Tensor
    labels: Tensor
    answers: Tensor
    distances: Tensor

    @property
    def are_pictures(self) -> bool:
        return self.images.ndim == 4 and bool(((self.images - 0.5).abs() < 0.501).all())


@dataclass(frozen=True)
class Attacked:
    """A minimum-norm attack's outcome. The optional fields are kept only where they are needed."""

    distance: Tensor
    forwards: Tensor
    backwards: Tensor
    seconds: float
    settled: Tensor
    adversarial: Tensor | None = None
    shown: Shown | None = None
    cosine: Tensor | None = None
    fooled_when_scaled: Tensor | None = None


class GalleryItem(NamedTuple):
    image: Tensor
    example: Tensor
    label: str
    prediction: str
    norm: str
    distance: float


@dataclass(frozen=True)
class Evaluation:
    """What becomes results.json, the columns of samples.csv, the saved examples and the gallery."""

    results: Results
    samples: dict[str, list[Any]]
    examples: dict[str, Tensor] = field(default_factory=dict)
    gallery: list[GalleryItem] = field(default_factory=list)
