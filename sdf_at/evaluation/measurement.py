"""The protocol that every measurement follows."""

import inspect
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from sdf_at._core.code_fingerprint import code_fingerprint, package_fingerprint
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, device_of, frozen
from sdf_at._core.threat import ThreatModel
from sdf_at.evaluation.checklist import Check
from sdf_at.evaluation.conditions import measuring, within_memory
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.outcomes import Attacked
from sdf_at.evaluation.records import Distances, RobustAccuracy, Spread

Outcome = TypeVar("Outcome")


class Batch(NamedTuple):
    """Only the first batch's outcome should keep pictures to show.

    In an evaluation, `start` is the first image's place, and attacks also use the `surrogate`. A
    measurement that pools several batches sends `at_once` images through the model at a time.
    """

    images: Tensor
    labels: Tensor
    is_first: bool = False
    start: int = 0
    surrogate: Model | None = None
    at_once: int | None = None

    def piece(self, start: int, size: int) -> Self:
        return self._replace(
            images=self.images[start : start + size],
            labels=self.labels[start : start + size],
            is_first=self.is_first and start == 0,
            start=self.start + start,
        )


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
        """One batch's outcome: tensors and plain values, alone or in lists, tuples or dicts.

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

    def images_together(self, batch_size: int) -> int:
        """How many `measure` gets in one call."""
        return batch_size

    def run_on(self, model: nn.Module, batch: Batch) -> Outcome:
        device = device_of(model, batch.images.device)
        with measuring(model), frozen(batch.surrogate):
            images, labels = batch.images.to(device).contiguous(), batch.labels.to(device)
            return _on_cpu(self.measure(model, batch._replace(images=images, labels=labels)))

    def run_within_memory(self, model: nn.Module, batch: Batch) -> list[Outcome]:
        """One outcome or, if the batch had to be halved, one for each of its pieces."""

        def run(at_once: int) -> list[Outcome]:
            size, whole = self.images_together(at_once), batch._replace(at_once=at_once)
            starts = range(0, len(batch.labels), size)
            return [self.run_on(model, whole.piece(start, size)) for start in starts]

        return within_memory(run, batch.at_once or len(batch.labels))


def _on_cpu(outcome: Any) -> Any:
    """Tensors are copied, as a view would keep a larger one alive."""
    if isinstance(outcome, Tensor):
        return outcome.to("cpu", copy=True)
    if isinstance(outcome, dict):
        return {name: _on_cpu(value) for name, value in outcome.items()}
    if type(outcome) in (list, tuple):
        return type(outcome)(map(_on_cpu, outcome))
    if is_dataclass(type(outcome)):
        return replace(outcome, **_on_cpu(vars(outcome)))
    return outcome


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """One outcome for several batches. Tensors follow each other, and numbers add up.

    A field that some batches leave as None is taken from the others.
    """
    present: list[Any] = [one for one in outcomes if one is not None]
    whole: Any = present[0] if present else None
    if isinstance(whole, Tensor):
        whole = torch.cat(present)
    elif isinstance(whole, int | float):
        whole = sum(present)
    elif whole is not None:
        parts = {name: joined([getattr(one, name) for one in present]) for name in vars(whole)}
        whole = replace(whole, **parts)
    return whole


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
