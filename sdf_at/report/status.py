"""How far each robust accuracy can be relied on, and which one is the verdict."""

from enum import StrEnum
from functools import partial
from typing import NamedTuple

from sdf_at._core.norms import NORMS, format_radius
from sdf_at.evaluation import Accuracy, Radius, Results, RobustAccuracy
from sdf_at.report.formatting import format_interval, format_percent, format_value

_USUAL_SAMPLES = 1000
_WHOLE_AUTOATTACK = ("autoattack", "sdf+autoattack", "plus")


class Status(StrEnum):
    """From the weakest to the strongest."""

    TOO_HIGH = "too high"
    ESTIMATE = "estimate"
    CHECKED = "checked"
    PUBLISH = "to publish"


_MEANINGS = {
    Status.TOO_HIGH: "another attack in this evaluation broke images that the suite left standing.",
    Status.ESTIMATE: "the attacks are too weak to rule out a lower figure. Do not publish it.",
    Status.CHECKED: "stronger attacks were run wherever the verdict was in doubt. Use it to "
    "compare models.",
    Status.PUBLISH: "all of AutoAttack, the field's standard, was run on every image.",
}
_SUITES = {
    "sdf": "budgeted SDF alone",
    "auto": "SDF, then longer searches and AutoAttack's members on the doubtful images",
    "apgd": "AutoAttack's two APGD attacks",
    "autoattack": "the standard AutoAttack",
    "autoattack++": "AutoAttack with SDF in place of targeted APGD",
    "sdf+autoattack": "SDF, then the standard AutoAttack",
    "rand": "AutoAttack's version for random models",
    "plus": "AutoAttack's longer version",
}


class Headline(NamedTuple):
    label: str
    figure: str
    note: str
    status: Status | None = None


def _strength(row: RobustAccuracy) -> Status:
    suite = row.suite_name
    if not row.has_gradient:
        return Status.ESTIMATE
    if suite in _WHOLE_AUTOATTACK or (suite == "rand" and row.draws > 1):
        return Status.PUBLISH
    return Status.CHECKED if suite == "auto" else Status.ESTIMATE


def status_of(row: RobustAccuracy) -> Status:
    return Status.TOO_HIGH if row.worst_case.correct < row.correct else _strength(row)


def headlines(results: Results) -> list[Headline]:
    """Each robust accuracy is the lowest that the attacks have proved, at a threat model."""

    def interval(row: Accuracy) -> str:
        return f"{row.samples} images, 95% interval {format_interval(row.interval)}"

    clean = results.clean
    found = [Headline("Clean accuracy", format_percent(clean.accuracy), interval(clean))]
    for threat in _threat_models(results):
        row = min(results.robust_accuracy, key=partial(_preference, threat))
        label, worst = f"Robust at {format_radius(row.norm, row.epsilon)}", row.worst_case
        others = " and the other attacks here" if worst.correct < row.correct else ""
        note = f"Suite {row.suite}{others}, {interval(worst)}"
        found.append(Headline(label, format_percent(worst.accuracy), note, _strength(row)))
    if attacks := results.minimum_norm:
        best = [row for row in attacks if row.norm == attacks[0].norm][-1]
        note = f"Attack {best.attack}, {clean.correct} correct images"
        found.append(Headline(f"Median {best.norm} distance", format_value(best.metric()), note))
    return found


def _threat_models(results: Results) -> list[Radius]:
    """Results that name none are given at each norm's usual radius."""
    norms = dict.fromkeys(row.norm for row in results.robust_accuracy)
    named = results.threat_models or [Radius(norm, NORMS[norm].usual_radius) for norm in norms]
    return [threat for threat in named if threat.norm in norms]


def _preference(threat: Radius, row: RobustAccuracy) -> tuple[bool, float, int, float]:
    strength = list(Status).index(_strength(row))
    return row.norm != threat.norm, abs(row.epsilon - threat.epsilon), -strength, row.accuracy


def advice(results: Results) -> str:
    """What is still missing for a figure to publish, if anything."""
    flags = []
    if not all(row.has_gradient for row in results.robust_accuracy):
        return "For a figure to publish, the model must give a gradient."
    if Status.PUBLISH not in map(_strength, results.robust_accuracy):
        flags.append("--suite auto autoattack")
    if results.clean.samples < _USUAL_SAMPLES:
        flags.append(f"--samples {_USUAL_SAMPLES}")
    if not (flags and results.robust_accuracy):
        return ""
    return f"For a figure to publish, run again with {' '.join(flags)}."


def glossary(results: Results) -> dict[str, str]:
    """The words in the table of accuracies, each with its meaning."""
    rows = results.robust_accuracy
    suites = {row.suite_name: f"{_SUITES.get(row.suite_name, 'a suite')}." for row in rows}
    words = {f"Suite {name}": meaning for name, meaning in suites.items()}
    if any(row.reduced for row in rows):
        words["(reduced)"] = "part of the suite cannot run on this model's classes or inputs."
    used = {*map(status_of, rows), *(headline.status for headline in headlines(results))}
    words |= {status.capitalize(): _MEANINGS[status] for status in Status if status in used}
    if rows:
        words["Passes"] = (
            "forward/backward passes through the model, as a mean over the images. The largest "
            'radius comes first, and the others reuse its work; "reused" needed next to no more.'
        )
    return words
