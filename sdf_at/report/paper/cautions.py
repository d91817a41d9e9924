"""What a reader must be told before two figures are set side by side."""

import itertools
from collections.abc import Sequence

from sdf_at.report.comparison import Group, data_warnings, own_warnings
from sdf_at.report.paper.differences import mismatch
from sdf_at.report.paper.experiments import Experiment, leading_labels, named_experiments, radius_of

IN_DOUBT = "†"
_MISMATCHES = {
    "other images": "The images differ",
    "maybe other images": "The images may differ",
    "other attacks": "The attacks differ",
}


def comparison_warnings(groups: Sequence[Group], names: Sequence[str]) -> list[str]:
    """For the table of all metrics, which has its own words for the images."""
    experiments = named_experiments(groups, names)
    found = cautions(experiments, leading_labels(experiments))
    others = [f"{short}: {why}." for short, why in found.items() if "images" not in short]
    return data_warnings(groups) + others + own_warnings(groups)


def cautions(experiments: Sequence[Experiment], labels: Sequence[str]) -> dict[str, str]:
    """A few words, which fit on a chart, and the details of each."""
    found: dict[str, str] = {}
    for label in labels:
        measured = [one for one in experiments if one.cells(label)]
        for one, other in itertools.combinations(measured, 2):
            if cause := mismatch(label, one, other):
                found.setdefault(_MISMATCHES[cause], f"as between {one.name} and {other.name}")
    if _MISMATCHES["other images"] in found:
        found.pop(_MISMATCHES["maybe other images"], None)
    threats = {one.name: " and ".join(map(str, one.first.threats)) or "none" for one in experiments}
    if len({frozenset(one.first.threats) for one in experiments if one.first.results}) > 1:
        each = "; ".join(f"{name} has {own}" for name, own in threats.items())
        found["The threat models differ"] = each
    suites: dict[object, dict[str, list[str]]] = {}
    for label, one in itertools.product(labels, experiments):
        for metric in (cell.metric for cell in one.cells(label)[:1] if cell.metric.attack):
            at = metric.norm if metric.is_union else radius_of(metric)
            suites.setdefault(at, {}).setdefault(one.name, []).append(label)
    for radius, by_name in suites.items():
        if len(set(map(tuple, by_name.values()))) > 1:
            found.setdefault("The suites differ", f"at {radius}, so compare only within a column")
    doubted = [one.name for one in experiments if any(map(one.is_in_doubt, labels))]
    if doubted:
        found["A check failed"] = f"for {'; '.join(doubted)}, so {IN_DOUBT} may be too high"
    return found
