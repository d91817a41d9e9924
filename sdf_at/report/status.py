"""Which robust accuracy is the verdict, what its status means, and how to raise it."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from sdf_at._core.norms import NORMS
from sdf_at._core.text import shell_command
from sdf_at._core.threat import threat_models
from sdf_at.evaluation import (
    IMAGES_TO_PUBLISH,
    LEAST_OF_A_WHOLE_SPLIT,
    UNION,
    Accuracy,
    Radius,
    Results,
    RobustAccuracy,
    Status,
    has_enough_images,
    is_fully_attacked,
    worst_case_status,
)
from sdf_at.report.formatting import format_interval, format_percent

_MEANINGS = {
    Status.TOO_HIGH: "another attack in this evaluation broke images that the suite left standing.",
    Status.ESTIMATE: "a check failed, or only quick attacks were run. Do not publish it.",
    Status.CHECKED: "no check casts doubt on it, and strong attacks were run wherever the verdict "
    "was in doubt. Use it to compare models.",
    Status.PUBLISH: "no check casts doubt on it, the images are enough, and each survivor met all "
    "of AutoAttack, the field's standard, at this very radius.",
}
_ROBUST = (
    "Robust: the images that stay correctly classified under every attack tried in that radius."
)
_WITHOUT_LABELS = (
    "There are no labels, and so no accuracy. Stable: the images on which no attack changed the "
    "model's answer, whether that is right or wrong."
)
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
    """One row of the verdict. `group` is the middle of its logged keys."""

    label: str
    group: str
    accuracy: Accuracy
    attacks: str = ""
    status: Status | None = None

    @property
    def figure(self) -> str:
        return format_percent(self.accuracy.accuracy)

    @property
    def note(self) -> str:
        count, interval = self.accuracy.samples, format_interval(self.accuracy.interval)
        attacks = f"Suite {self.attacks}, " if self.attacks else ""
        return f"{attacks}{count} images, 95% interval {interval}"


def headlines(results: Results) -> list[Headline]:
    """The clean accuracy, and at each threat model the worst case over all the attacks."""
    found = [Headline("Clean accuracy", "clean", results.clean)] if results.data.is_labelled else []
    word = robust_word(results)
    given = f", with the surrogate {results.surrogate.name}" if results.surrogate else ""
    given += f", with {results.settings['inputs']}" if "inputs" in results.settings else ""
    for row in leading_rows(results):
        others = " and the other attacks here" if row.worst_case.correct < row.correct else ""
        attacks, status = f"{row.suite}{others}{given}", worst_case_status(row, results)
        found.append(Headline(f"{word} at {row.radius}", row.norm, row.worst_case, attacks, status))
    if results.unions:
        union = min(results.unions, key=lambda one: (-list(Status).index(one.status), one.accuracy))
        label = f"{word} in {union.name}"
        found.append(Headline(label, UNION, union, f"{union.suite}{given}", union.status))
    return found


def robust_word(results: Results) -> str:
    """With no labels, an answer that no attack changes may still be wrong."""
    return "Robust" if results.data.is_labelled else "Stable"


def figures_before(results: Results) -> dict[str, str]:
    """A run's headlines from before its adversarial phase, by label."""
    return {one.label: one.figure for one in headlines(results.before)} if results.before else {}


def leading_rows(results: Results) -> list[RobustAccuracy]:
    """The strongest at each threat model. Results that name none have each norm's usual radius."""

    def preference(threat: Radius, row: RobustAccuracy) -> tuple[float, ...]:
        distance = abs(row.epsilon - threat.epsilon)
        status = list(Status).index(worst_case_status(row, results))
        strength = -status, row.quick, -row.samples, row.accuracy, -len(row.attacked)
        return row.norm != threat.norm, distance, *strength

    rows = results.robust_accuracy
    norms = dict.fromkeys(row.norm for row in rows)
    named = results.threat_models or [Radius(norm, NORMS[norm].usual_radius) for norm in norms]
    return [min(rows, key=partial(preference, threat)) for threat in named if threat.norm in norms]


def explanation(results: Results) -> list[str]:
    """What a newcomer needs to read the verdict."""
    statuses = dict.fromkeys(one.status for one in headlines(results) if one.status)
    sentences = [f"{status.capitalize()}: {_MEANINGS[status]}" for status in statuses]
    if not results.data.is_labelled:
        return [_WITHOUT_LABELS, *sentences]
    return [_ROBUST, *sentences] if statuses else []


def advice(results: Results, run: Path | None = None) -> str:
    """What is still missing for a figure to publish, if anything. `run` is a run's folder."""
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
    available = results.data.available or IMAGES_TO_PUBLISH
    if available < LEAST_OF_A_WHOLE_SPLIT:
        return (
            f"A figure to publish needs {LEAST_OF_A_WHOLE_SPLIT} images or more, and there are "
            f"only {available}."
        )
    suites, samples = "--suite auto autoattack", f"--samples {min(available, IMAGES_TO_PUBLISH)}"
    if results.data.split == "given" or (run and "data_flags" not in results.settings):
        return (
            f"For a figure to publish, give sdf_at.evaluate {min(available, IMAGES_TO_PUBLISH)} "
            'images, with suite=["auto", "autoattack"].'
        )
    if run is not None:
        threats = ",".join(one.text for one in threat_models(results.settings["threat"]))
        subject = shell_command([run, *results.settings["data_flags"], "--threat", threats])
        return f"For a figure to publish, run: sdf-at evaluate {subject} {suites} {samples}"
    flags = [suites] if lacking else []
    if not all(has_enough_images(row, results) for row in rows):
        flags.append(samples)
    return f"For a figure to publish, run again with {' '.join(flags)}."


def _meaning_of_suite(row: RobustAccuracy) -> str:
    if row.quick and row.suite_name not in _SUITES:
        return "the quick attacks that a run is validated by."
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
