"""The first measurement of every evaluation: what the model makes of the clean images."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sdf_at.evaluation import margin_normals, measuring, predict
from sdf_at.runs.evaluate.subject import Subject

_PASSES = 3


class Survey(NamedTuple):
    """One batch, as a part of the job."""

    start: int
    images: int
    title: str = "clean accuracy"

    @property
    def passes(self) -> float:
        return _PASSES * self.images


@dataclass(frozen=True)
class Surveyed:
    """`flat` counts the images at which the gradient is zero."""

    predicted: Tensor
    flat: int

    def warnings(self) -> list[str]:
        if not self.flat:
            return []
        return [
            f"The gradient is zero at {self.flat} of {len(self.predicted)} images: masked "
            "gradients. Gradient attacks will overstate this model's robustness."
        ]


def plan_survey(images: int, batch_size: int) -> list[Survey]:
    starts = range(0, images, batch_size)
    return [Survey(start, min(batch_size, images - start)) for start in starts]


def survey(part: Survey, subject: Subject) -> Surveyed:
    images, labels = subject.batch(part.start, part.images)
    with measuring(subject.model):
        predicted = predict(subject.model, images, len(images))
        normals = margin_normals(subject.model, images, labels)
    return Surveyed(predicted, int((~normals.any(1)).sum()))
