"""The protocol that every measurement follows."""

import inspect
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from sdf_at._core.code_fingerprint import code_fingerprint, package_fingerprint
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import device_of, frozen
from sdf_at._core.records import on_cpu
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.checklist import Check
from sdf_at.evaluation.conditions import measuring
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.records import Attacked, Distances, RobustAccuracy, Spread

Outcome = TypeVar("Outcome")


class Batch(NamedTuple):
    """Only the first batch's outcome should keep pictures to show.

    In an evaluation, `start` is the first image's place, and attacks also use the `surrogate`.
    """

    images: Tensor
    labels: Tensor
    is_first: bool = False
    start: int = 0
    surrogate: nn.Module | None = None


@dataclass
class Summary:
    """What a measurement found on all its images. Most need only the first field or two.

    Attributes:
        metrics: For logs, tables and comparisons.
        warnings: Sentences for the user.
        columns: One value for each image, for samples.csv.
        examples: For adversarial.safetensors.
        distance_bounds: By norm, the distance within which each image is proved to be fooled.
        answers: By radius, the class that the model gives to each image's example.
        attacked: A minimum-norm attack's outcome, for the best of several and for pictures.
        robust_accuracy, minimum_norm, curvature, checks: Rows for those sections of results.json.
    """

    metrics: list[Metric]
    warnings: list[str] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    examples: dict[str, Tensor] = field(default_factory=dict)
    distance_bounds: dict[str, Tensor] = field(default_factory=dict)
    answers: dict[float, Tensor] = field(default_factory=dict)
    attacked: Attacked | None = None
    robust_accuracy: list[RobustAccuracy] = field(default_factory=list)
    minimum_norm: list[Distances] = field(default_factory=list)
    curvature: dict[str, Spread] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)


class Measurement(ABC, Generic[Outcome]):
    """Subclass this, and write `measure` and `summarize`. Keep its settings as attributes."""

    @abstractmethod
    def measure(self, model: nn.Module, batch: Batch) -> Outcome:
        """One batch's outcome: tensors, plain values, or lists or our dataclasses of those.

        The model is in eval mode and full precision, with gradients off.
        """

    @abstractmethod
    def summarize(self, outcomes: Sequence[Outcome]) -> Summary:
        """From every batch's outcome, in order."""

    @property
    def title(self) -> str:
        return type(self).__name__

    @property
    def key_prefix(self) -> str:
        """How each of its metrics' keys begins."""
        return f"{self.title}/"

    @property
    def passes(self) -> float:
        """Roughly how many an image takes, forward and backward, for the time left."""
        return 1

    @property
    def curves(self) -> Mapping[str, str]:
        """The keys that belong in a run's chart of accuracies, with their labels."""
        return {}

    def identity(self) -> list[Any]:
        """All that an outcome depends on, besides the model and the images."""
        return [code_fingerprint(self), package_fingerprint()]

    def run_on(self, model: nn.Module, batch: Batch) -> Outcome:
        device = device_of(model, batch.images.device)
        with measuring(model), frozen(batch.surrogate):
            moved = batch._replace(images=batch.images.to(device), labels=batch.labels.to(device))
            return on_cpu(self.measure(model, moved))


def measurement_named(name: str, threat: ThreatModel) -> Measurement[Any]:
    """From `package.module:Class`. It is given the threat model, if it takes a `threat`."""
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The measurement {name} cannot be imported: {error}") from error
    if not (inspect.isclass(kind) and issubclass(kind, Measurement)):
        raise InputError(f"{name} is not a subclass of Measurement.")
    try:
        return kind(**{"threat": threat} if "threat" in inspect.signature(kind).parameters else {})
    except TypeError as error:
        raise InputError(f"The measurement {name} cannot be built: {error}") from error
