"""Numbers as people read them."""

import math
from collections.abc import Sequence

from sdf_at.evaluation import Metric, Results


def format_number(value: float) -> str:
    """Four significant digits."""
    return "n/a" if math.isnan(value) else f"{value:.4g}"


def format_percent(fraction: float) -> str:
    return "n/a" if math.isnan(fraction) else f"{100 * fraction:.1f}%"


def format_value(metric: Metric) -> str:
    return (format_percent if metric.is_share else format_number)(metric.value)


def is_in_levels(norm: str, results: Results) -> bool:
    """Whether that norm's radius is written in grey levels, as 8/255 is."""
    radii = [*results.threat_models, *(row.radius for row in results.robust_accuracy)]
    return next((str(one).endswith("/255") for one in radii if one.norm == norm), norm == "linf")


def format_distance(distance: float, norm: str, results: Results) -> str:
    """In the units of the radius."""
    if is_in_levels(norm, results) and math.isfinite(distance):
        return f"{255 * distance:.3g}/255"
    return format_number(distance)


def format_interval(interval: Sequence[float]) -> str:
    return f"{100 * interval[0]:.1f} to {100 * interval[1]:.1f}"


def format_duration(seconds: float) -> str:
    """In the largest unit that suits it.

    >>> format_duration(200_000), format_duration(90)
    ('2.3 days', '90 s')
    """
    for unit, size in (("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s"
