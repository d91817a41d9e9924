"""Which robust accuracy is the verdict, what its status means, and how to raise it."""

from functools import partial
from typing import NamedTuple

from sdf_at._core.norms import NORMS, format_radius
from sdf_at.evaluation import (
    CORRUPTION_ACCURACY,
    IMAGES_TO_PUBLISH,
    Accuracy,
    Radius,
    Results,
    RobustAccuracy,
    Status,
    has_enough_images,
    is_fully_attacked,
    worst_case_status,
)
from sdf_at.report.formatting import format_interval, format_percent, format_value

_MEANINGS = {
    Status.TOO_HIGH: "another attack in this evaluation broke images that the suite left standing.",
    Status.ESTIMATE: "a check failed, or only quick attacks were run. Do not publish it.",
    Status.CHECKED: "no check casts doubt on it, and strong attacks were run wherever the verdict "
    "was in doubt. Use it to compare models.",
    Status.PUBLISH: "no check casts doubt on it, the images are enough, and each survivor met all "
    "of AutoAttack, the field's standard, at this very radius.",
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


def headlines(results: Results) -> list[Headline]:
    """Each robust accuracy is the lowest that the attacks have proved, at a threat model."""

    def interval(row: Accuracy) -> str:
        return f"{row.samples} images, 95% interval {format_interval(row.interval)}"

    clean = results.clean
    found = [Headline("Clean accuracy", format_percent(clean.accuracy), interval(clean))]
    inputs = f", with {results.settings['inputs']}" if "inputs" in results.settings else ""
    for row in leading_rows(results):
        label, worst = f"Robust at {format_radius(row.norm, row.epsilon)}", row.worst_case
        others = " and the other attacks here" if worst.correct < row.correct else ""
        guide = f", with the surrogate {results.surrogate.name}" if results.surrogate else ""
        note = f"Suite {row.suite}{others}{guide}, {interval(worst)}{inputs}"
        status = worst_case_status(row, results)
        found.append(Headline(label, format_percent(worst.accuracy), note, status))
    if results.unions:
        union = min(results.unions, key=lambda one: (-list(Status).index(one.status), one.accuracy))
        figure, note = format_percent(union.accuracy), f"Suite {union.suite}, {interval(union)}"
        found.append(Headline(f"Robust in {union.name}", figure, note + inputs, union.status))
    for metric in (one for one in results.other_metrics if one.key == CORRUPTION_ACCURACY):
        note = f"Mean over 15 kinds and 5 severities, {clean.samples} images each"
        found.append(Headline(metric.label, format_percent(metric.value), note))
    if attacks := results.minimum_norm:
        best = [row for row in attacks if row.norm == attacks[0].norm][-1]
        note = f"Attack {best.attack}, {clean.correct} correct images"
        found.append(Headline(f"Median {best.norm} distance", format_value(best.metric()), note))
    return found


def leading_rows(results: Results) -> list[RobustAccuracy]:
    """The strongest at each threat model. Results that name none have each norm's usual radius."""

    def preference(threat: Radius, row: RobustAccuracy) -> tuple[float, ...]:
        status = list(Status).index(worst_case_status(row, results))
        distance, effort = abs(row.epsilon - threat.epsilon), len(row.attacked)
        return row.norm != threat.norm, distance, -status, row.accuracy, -effort

    rows = results.robust_accuracy
    norms = dict.fromkeys(row.norm for row in rows)
    named = results.threat_models or [Radius(norm, NORMS[norm].usual_radius) for norm in norms]
    return [min(rows, key=partial(preference, threat)) for threat in named if threat.norm in norms]


def advice(results: Results) -> str:
    """What is still missing for a figure to publish, if anything."""
    rows = [r for r in leading_rows(results) if worst_case_status(r, results) != Status.PUBLISH]
    if not rows:
        return ""
    if any(check.passed is False for check in results.checks):
        return "For a figure to publish, first deal with the checks that failed: see the warnings."
    lacking = [row for row in rows if not is_fully_attacked(row)]
    if skipped := dict.fromkeys(name for row in lacking for name in row.skipped):
        ran = dict.fromkeys(name for row in lacking if row.skipped for name in row.attacked)
        return (
            f"Part of AutoAttack cannot run here ({', '.join(skipped)}), so no figure compares "
            "with published ones. If you report one, name the attacks that it comes from: "
            f"{', '.join(ran) or 'none ran'}."
        )
    flags = ["--suite auto autoattack"] * bool(lacking)
    flags += [f"--samples {IMAGES_TO_PUBLISH}"] * (not has_enough_images(results))
    return f"For a figure to publish, run again with {' '.join(flags)}."


def _meaning_of_suite(row: RobustAccuracy) -> str:
    if row.built_in is None:
        return f"{_SUITES.get(row.suite_name, 'a suite')}."
    ours = f", with {_SUITES[row.built_in]}" if row.built_in in _SUITES else ""
    return f"your own attacks, whose examples are held to the threat model{ours}."


def glossary(results: Results) -> dict[str, str]:
    """The words in the table of accuracies, each with its meaning."""
    rows = results.robust_accuracy
    suites = {row.suite_name: _meaning_of_suite(row) for row in rows}
    words = {f"Suite {name}": meaning for name, meaning in suites.items()}
    if any(row.reduced for row in rows):
        words["(reduced)"] = "part of the suite cannot run on this model, inputs or threat model."
    used = {*(row.status for row in rows), *(headline.status for headline in headlines(results))}
    words |= {status.capitalize(): _MEANINGS[status] for status in Status if status in used}
    if rows:
        words["Passes"] = (
            "forward/backward passes through the model, as a mean over the images. The largest "
            'radius comes first, and the others reuse its work; "reused" needed next to no more.'
        )
    return words
