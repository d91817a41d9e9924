"""A minimum-norm evaluation's histogram, curve and examples, as W&B objects."""

import warnings
from dataclasses import replace
from typing import Any

from sdf_at.evaluation import Attacked, accuracy_curve
from sdf_at.report.pictures import triple

_EXAMPLES_IN_TABLE = 8


def distance_media(prefix: str, found: Attacked, with_pictures: bool) -> dict[str, Any]:
    try:
        return _media(prefix, found if with_pictures else replace(found, shown=None))
    except OSError as error:  # Pictures pass through a temporary folder, which may be full or gone.
        warnings.warn(f"W&B gets no pictures, and training goes on: {error}", stacklevel=1)
        return {}


def _media(prefix: str, attacked: Attacked) -> dict[str, Any]:
    import wandb

    distance, shown = attacked.distance, attacked.shown
    found = distance[(distance > 0) & distance.isfinite()]
    curve = wandb.Table(
        ["epsilon", "accuracy"], [list(point) for point in accuracy_curve(distance)]
    )
    media: dict[str, Any] = {
        f"{prefix}/distances": wandb.Histogram(found.tolist(), num_bins=32),
        f"{prefix}/curve": wandb.plot.line(curve, "epsilon", "accuracy", title="Robust accuracy"),
    }
    if shown is not None and shown.are_pictures:
        parts = (shown.images, shown.examples, shown.labels, shown.distances)
        rows = [
            [*map(wandb.Image, triple(image, example)), int(label), float(norm)]
            for image, example, label, norm in zip(
                *(p[:_EXAMPLES_IN_TABLE] for p in parts), strict=True
            )
        ]
        columns = ["clean", "perturbation", "adversarial", "label", "distance"]
        media[f"{prefix}/examples"] = wandb.Table(list(columns), rows)
    return media
