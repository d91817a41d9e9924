"""A minimum-norm evaluation's histogram, curve and examples, as W&B objects."""

import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sdf_at.evaluation import accuracy_curve
from sdf_at.report.pictures import triple

EXAMPLES_IN_TABLE = 8


@dataclass(frozen=True)
class ShownExamples:
    images: Tensor
    examples: Tensor
    labels: Tensor
    distances: Tensor


def distance_media(prefix: str, distance: Tensor, shown: ShownExamples | None) -> dict[str, Any]:
    """`distance` covers every image, and `shown` the few for the table."""
    try:
        return _media(prefix, distance, shown)
    except OSError as error:  # Pictures pass through a temporary folder, which may be full or gone.
        warnings.warn(f"W&B gets no pictures, and training goes on: {error}", stacklevel=1)
        return {}


def _media(prefix: str, distance: Tensor, shown: ShownExamples | None) -> dict[str, Any]:
    import wandb

    found = distance[(distance > 0) & distance.isfinite()]
    curve = wandb.Table(
        ["epsilon", "accuracy"], [list(point) for point in accuracy_curve(distance)]
    )
    media: dict[str, Any] = {
        f"{prefix}/distances": wandb.Histogram(found.tolist(), num_bins=32),
        f"{prefix}/curve": wandb.plot.line(curve, "epsilon", "accuracy", title="Robust accuracy"),
    }
    if shown is not None and shown.images.ndim == 4:
        rows = [
            [*map(wandb.Image, triple(image, example)), int(label), float(norm)]
            for image, example, label, norm in zip(*vars(shown).values(), strict=True)
        ]
        columns = ["clean", "perturbation", "adversarial", "label", "distance"]
        media[f"{prefix}/examples"] = wandb.Table(list(columns), rows)
    return media
