"""The columns of a comparison's main table, and the order of its rows on validation images."""

import math
from collections.abc import Sequence

from sdf_at._core.errors import InputError
from sdf_at._core.threat import threat_models
from sdf_at.evaluation import Kind, Radius
from sdf_at.report.compare.cells import CLEAN, Cell
from sdf_at.report.compare.experiments import Experiment, leading_labels, seeds_of
from sdf_at.report.compare.validation import CONFIRMED

_KEYS = {
    "curvature": "curvature/normalized",
    "gradient_norm": "curvature/gradient_norm",
    "hessian_norm": "curvature/hessian_norm",
}
NAMES = ("clean", "robust", "confirmed", "median", *_KEYS)


def chosen_radii(texts: Sequence[str], experiments: Sequence[Experiment]) -> list[Radius]:
    """Each is NORM:RADIUS, or a radius alone if the results have one norm."""
    norms = {radius.norm for one in seeds_of(experiments) for radius in one.threats}
    if len(norms) == 1:
        texts = [text if ":" in text else f"{min(norms)}:{text}" for text in texts]
    radii = [Radius(one.norm, one.radius) for one in threat_models(texts)]
    for radius in radii:
        if leading_labels(experiments, [radius]) in ([], [CLEAN]):
            raise InputError(
                f"No result has a robust accuracy at {radius}. Measure it with sdf-at evaluate."
            )
    return radii


def chosen_labels(
    names: Sequence[str], experiments: Sequence[Experiment], radii: Sequence[Radius] = ()
) -> list[str]:
    """A name is one of `NAMES`, or any metric's key or label."""
    labels = []
    for name in names:
        if not (found := _labels_named(name, experiments, radii)):
            raise InputError(
                f"No result has the column {name}. Columns are {', '.join(NAMES)}, or any row of "
                "the table that compare prints with no options. sdf-at evaluate measures more."
            )
        labels += found
    return list(dict.fromkeys(labels))


def usual_labels(experiments: Sequence[Experiment], radii: Sequence[Radius] = ()) -> list[str]:
    return leading_labels(experiments, radii) + _labels_named("confirmed", experiments, radii)


def ranked(experiments: Sequence[Experiment]) -> list[Experiment]:
    """By the figure that chooses a best.ckpt, or else the leading one. Failed runs come last."""
    robust = [label for label in leading_labels(experiments) if label != CLEAN]
    label = [*_labels_named("confirmed", experiments, ()), *robust, CLEAN][0]

    def merit(one: Experiment) -> tuple[bool, float]:
        is_sound = not any(seed.has_failed for seed in one.seeds)
        return is_sound, one.mean(label) if one.cells(label) else -math.inf

    return sorted(experiments, key=merit, reverse=True)


def _labels_named(
    name: str, experiments: Sequence[Experiment], radii: Sequence[Radius]
) -> list[str]:
    seeds = seeds_of(experiments)
    if name.lower() == "robust":
        return [label for label in leading_labels(experiments, radii) if label != CLEAN]
    if name.lower() == "median":
        norms = [one.norm for one in radii or [at for seed in seeds for at in seed.threats]]
        found = [label for one in seeds for label in _nearest_medians(one.cells, norms)]
    elif name.lower() == "confirmed":
        found = [label for one in seeds for label in one.cells if label.startswith(CONFIRMED)]
    else:
        wanted = _KEYS.get(name.lower(), name).lower()
        cells = (item for one in seeds for item in one.cells.items())
        found = [k for k, cell in cells if wanted in (k.lower(), cell.metric.key.lower())]
    return list(dict.fromkeys(found))


def _nearest_medians(cells: dict[str, Cell], norms: Sequence[str]) -> list[str]:
    """In each norm the last, which is of the best attack and in the units of the radius."""
    last = {}
    for label, cell in cells.items():
        norm = (cell.metric.norm or "").partition(" ")[0]
        if cell.metric.kind is Kind.MEDIAN_DISTANCE and (norm in norms or not norms):
            last[norm] = label
    return list(last.values())
