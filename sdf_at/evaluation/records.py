"""An evaluation's results. results.json holds a `Results`, field for field."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import field, replace
from enum import StrEnum
from typing import Any, Self

from pydantic.dataclasses import dataclass
from torch import Tensor

from sdf_at._core.norms import format_radius
from sdf_at._core.threat import describe_union
from sdf_at.evaluation.checklist import Check
from sdf_at.evaluation.metrics import (
    CURVATURE_LABELS,
    UNION,
    Metric,
    Number,
    as_digits,
    in_all,
    suite_key,
)
from sdf_at.evaluation.statistics import wilson_interval

RESULTS_FORMAT = 2
BEST = "best"


class Status(StrEnum):
    """From the weakest to the strongest."""

    TOO_HIGH = "too high"
    ESTIMATE = "estimate"
    CHECKED = "checked"
    PUBLISH = "to publish"


@dataclass(frozen=True)
class Radius:
    """A threat model, as stored results name it."""

    norm: str
    epsilon: float

    def __str__(self) -> str:
        return format_radius(self.norm, self.epsilon)


@dataclass(frozen=True)
class Accuracy:
    """A fraction of the images, with its 95% Wilson interval and a 1 or a 0 for each image."""

    accuracy: Number
    interval: tuple[Number, Number]
    correct: int
    samples: int
    outcomes: str | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(cls, correct: Tensor) -> Self:
        count, total = int(correct.sum()), len(correct)
        interval = wilson_interval(count, total)
        return cls(count / total, interval, count, total, outcomes=as_digits(correct))


@dataclass(frozen=True)
class ClassCount:
    """One of the model's classes: its images, and how many of them it gets right."""

    name: str
    samples: int
    correct: int


@dataclass(frozen=True)
class RobustByClass:
    """`robust` has a count for each class.

    `confusions` has a true class, the class that examples of its correct images were taken for,
    and their number. The commonest come first.
    """

    robust: list[int]
    confusions: list[tuple[int, int, int]]

    @classmethod
    def of(cls, labels: Tensor, robust: Tensor, answers: Tensor, classes: int) -> Self:
        """`answers` are negative for images that have no example."""
        turned = ~robust & (answers >= 0) & (answers != labels)
        pairs = Counter(zip(labels[turned].tolist(), answers[turned].tolist(), strict=True))
        confusions = [(*pair, count) for pair, count in pairs.most_common()]
        return cls(labels[robust].bincount(minlength=classes).tolist(), confusions)


def class_counts(names: Sequence[str], labels: Tensor, predicted: Tensor) -> list[ClassCount]:
    counts = (one.bincount(minlength=len(names)) for one in (labels, labels[predicted == labels]))
    return list(map(ClassCount, names, *(one.tolist() for one in counts)))


@dataclass(frozen=True)
class RobustAccuracy(Accuracy):
    """One suite at one ε. `worst_case` also counts what the evaluation's other attacks broke.

    `suite` is a label, made of `suite_name` and `reduced`. Where it has the user's own attacks,
    `built_in` names our part of it, which may be "". A `quick` one is SDF with little or nothing
    after it. The other fields are as in `Verdict`.
    """

    suite: str
    norm: str
    epsilon: float
    worst_case: Accuracy
    reused: int = 0
    seconds: Number = math.nan
    forwards: Number = math.nan
    backwards: Number = math.nan
    broken_by: dict[str, int] = field(default_factory=dict)
    quick: bool = False
    attacked: dict[str, int] = field(default_factory=dict)
    draws: int = 1
    has_gradient: bool = True
    suite_name: str = ""
    reduced: bool = False
    skipped: tuple[str, ...] = ()
    inherited: int = 0
    survivors_attacked: dict[str, int] = field(default_factory=dict)
    status: Status = Status.ESTIMATE
    built_in: str | None = None
    by_class: RobustByClass | None = None  # Of the worst case, and only at a threat model.

    @property
    def radius(self) -> Radius:
        return Radius(self.norm, self.epsilon)

    @property
    def title(self) -> str:
        return f"{self.suite} at {self.radius}"

    def metric(self) -> Metric:
        key = suite_key(self.suite_name, self.reduced, self.norm, self.epsilon)
        metric = Metric.robust_accuracy(
            key, self.accuracy, self.norm, self.epsilon, self.suite, self.samples
        )
        return replace(metric, outcomes=self.outcomes)


@dataclass(frozen=True)
class UnionAccuracy(Accuracy):
    """The images that are in the `worst_case` of one suite's row at each of the threat models.

    Its status is the weakest of theirs.
    """

    suite: str
    threat_models: list[Radius]
    status: Status

    @property
    def name(self) -> str:
        return describe_union(self.threat_models)

    def metric(self) -> Metric:
        robust = in_all([self.outcomes or ""])
        return Metric.union(f"{self.suite}/{UNION}", robust, self.name, self.suite)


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

    def metric(self) -> Metric:
        """JSON has no infinity, so a median that failures push there is stored as null."""
        median = math.inf if math.isnan(self.median) and self.failures else self.median
        return Metric.median_distance(median, self.norm, self.attack, self.samples)


@dataclass(frozen=True)
class Spread:
    mean: Number
    std: Number
    median: Number

    def metric(self, name: str) -> Metric:
        return Metric(f"curvature/{name}", CURVATURE_LABELS[name], self.mean, deviation=self.std)


@dataclass(frozen=True)
class ModelRecord:
    """`sha256` is of the weights and normalisation, and `fingerprint` of the code as well.

    `logits` are a few of those for the first images. They notice what the code reads elsewhere.
    """

    name: str
    source: str
    sha256: str
    parameters: int
    architecture: dict[str, Any] | None
    mean: list[float] | None
    std: list[float] | None
    fingerprint: str = ""
    logits: list[Number] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class DataRecord:
    """`sha256` is of the measured images, and `available` counts the whole split, if it is known.

    With no labels, the model's own answers stand in. There is then no accuracy, and each robust
    figure is the fraction of answers that no attack changed.
    """

    source: str
    split: str
    sha256: str
    available: int | None = None
    is_labelled: bool = True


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
    surrogate: ModelRecord | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Entry:
    """For one of RobustBench's leaderboards. The footnote says why it is none, if so."""

    dataset: str
    leaderboard: str
    is_entry: bool
    model_info: dict[str, Any]


@dataclass(frozen=True)
class Results(Provenance):
    """`threat_models` are those that the verdict is given at, the leading one first.

    A row with fewer `samples` than `clean` is of the first images. A run's results have its
    `failures`, and the same evaluation of its weights from `before` the adversarial phase.
    """

    warnings: list[str]
    clean: Accuracy
    robust_accuracy: list[RobustAccuracy]
    minimum_norm: list[Distances]
    curvature: dict[str, Spread]
    threat_models: list[Radius] = field(default_factory=list)
    unions: list[UnionAccuracy] = field(default_factory=list)
    other_metrics: list[Metric] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    robustbench: list[Entry] = field(default_factory=list)
    classes: list[ClassCount] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    before: "Results | None" = None

    @property
    def metrics(self) -> list[Metric]:
        """Every figure, in one form for tables and comparisons."""
        clean = Metric.clean_accuracy(self.clean.accuracy, self.clean.samples)
        return [
            replace(clean, outcomes=self.clean.outcomes),
            *(row.metric() for row in self.unions),
            *(row.metric() for row in self.robust_accuracy),
            *(row.metric() for row in self.minimum_norm),
            *(spread.metric(name) for name, spread in self.curvature.items()),
            *self.other_metrics,
        ]
