"""An evaluation's results. results.json holds a `Results`, field for field."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator
from torch import Tensor

from sdf_at.evaluation.statistics import wilson_interval

RESULTS_FORMAT = 1
BEST = "best"

# JSON has no NaN or infinity, so both are stored as null.
Number = Annotated[float, BeforeValidator(lambda stored: math.nan if stored is None else stored)]


@dataclass(frozen=True)
class Accuracy:
    """A share of images, with its 95% Wilson interval."""

    accuracy: float
    interval: tuple[float, float]
    correct: int
    samples: int

    @classmethod
    def of(cls, correct: Tensor) -> Self:
        count, total = int(correct.sum()), len(correct)
        return cls(count / total, wilson_interval(count, total), count, total)


@dataclass(frozen=True)
class RobustAccuracy(Accuracy):
    """One suite at one ε. `worst_case` also counts what the evaluation's other attacks broke.

    The last three fields are as in `Verdict`. The first release did not store them.
    """

    suite: str
    norm: str
    epsilon: float
    reused: int
    seconds: float
    forwards: float
    backwards: float
    broken_by: dict[str, int]
    worst_case: Accuracy
    attacked: dict[str, int] = field(default_factory=dict)
    draws: int = 1
    has_gradient: bool = True


@dataclass(frozen=True)
class Geometry:
    """The fooling rate of γr for each γ, and the cosines between r and the boundary's normal."""

    gamma_curve: list[tuple[float, Number]]
    cosine_histogram: list[int]
    mean_cosine: Number


@dataclass(frozen=True)
class Distances:
    """One minimum-norm attack, on the images that the model gets right."""

    attack: str
    norm: str
    samples: int
    already_wrong: int
    failures: int
    fooling_rate: Number
    mean: Number
    median: Number
    median_interval: tuple[Number, Number]
    forwards: Number
    backwards: Number
    seconds: float
    curve: list[tuple[float, float]]
    geometry: Geometry | None = None


@dataclass(frozen=True)
class Spread:
    mean: Number
    std: Number
    median: Number


@dataclass(frozen=True)
class ModelRecord:
    name: str
    source: str
    sha256: str
    parameters: int
    architecture: dict[str, Any] | None
    mean: list[float] | None
    std: list[float] | None


@dataclass(frozen=True)
class DataRecord:
    source: str
    split: str
    sha256: str


@dataclass(frozen=True)
class Environment:
    precision: str
    device: str
    processes: int
    versions: dict[str, str]


@dataclass(frozen=True)
class Provenance:
    """What was measured, and how. `job` changes with anything that could change a figure."""

    format: int
    job: str
    model: ModelRecord
    data: DataRecord
    settings: dict[str, Any]
    environment: Environment


@dataclass(frozen=True)
class Results(Provenance):
    warnings: list[str]
    clean: Accuracy
    robust_accuracy: list[RobustAccuracy]
    minimum_norm: list[Distances]
    curvature: dict[str, Spread]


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
