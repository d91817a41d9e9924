"""RobustBench's protocol: the settings that it fixes, and the entries that it gives."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel, threat_models
from sdf_at.evaluation import (
    CORRUPTION_ACCURACY,
    STRAIGHT_THROUGH_NOTE,
    Entry,
    Results,
    is_fully_attacked,
)
from sdf_at.models import flip_averaging_parts
from sdf_at.runs.evaluate.benchmark_data import IMAGES, Benchmark
from sdf_at.runs.evaluate.settings import Settings
from sdf_at.runs.evaluate.subject import Subject

# Each data set's leaderboards, with their radii as entries write them.
_LEADERBOARDS = {
    "cifar10": {"Linf": "8/255", "L2": "0.5"},
    "cifar100": {"Linf": "8/255"},
    "imagenet": {"Linf": "4/255"},
}
_FIXED: dict[str, tuple[str, Any]] = {
    "measure": ("--measure", ["robust_accuracy"]),
    "suites": ("--suite", ["autoattack"]),
    "attacks": ("--attacks", []),
    "split": ("--data.split", "test"),
    "surrogate": ("--surrogate", None),
    "radii": ("--l2 or --linf", {}),
}
_FOR_THE_AUTHORS = ("link", "name", "authors", "additional_data", "venue")


def protocol_settings(options: Mapping[str, Any], typed: Collection[str]) -> Settings:
    """`typed` holds the options that were given as flags."""
    fixed = {key: value for key, (_, value) in _FIXED.items()}
    if changed := [_FIXED[key][0] for key in fixed if key in typed and options[key] != fixed[key]]:
        raise InputError(
            f"{', '.join(changed)} would change RobustBench's protocol. Choose a leaderboard with "
            "--threat or --corruptions, or leave out --protocol."
        )
    if options["corruptions"] is not None:
        attacks = "threat" in typed or "suites" in typed or "measure" in typed
        fixed["measure"] = ["robust_accuracy"] * attacks + ["corruptions"]
    if "samples" not in typed:
        fixed["samples"] = max(IMAGES.values())
    return Settings(**{**options, **fixed})


def for_benchmark(settings: Settings, subject: Subject, benchmark: Benchmark) -> Settings:
    """With the data set's threat model: the one typed, or the model's own, or l-infinity."""
    dataset, classes = benchmark.dataset, len(subject.class_names)
    known = list(_threats(dataset))
    typed, own = (
        [threat.text for threat in threat_models(given)]
        for given in (settings.threat, subject.model.card.threat)
    )
    if others := [text for text in typed if text not in known]:
        raise InputError(
            f"--threat {others[0]} would change RobustBench's protocol, which for {dataset} has "
            f"{' and '.join(known)}."
        )
    if dataset not in ("imagenet", f"cifar{classes}"):
        raise InputError(
            f"The model has {classes} classes, unlike {dataset}. Give its own --data.dataset."
        )
    if benchmark.faults and settings.samples >= IMAGES[dataset]:
        raise InputError(
            f"This can give no RobustBench entry: {'; '.join(benchmark.faults)}. For a trial, give "
            f"--samples below {IMAGES[dataset]}."
        )
    threat = typed or [text for text in own if text in known][:1] or known[:1]
    return replace(benchmark.limited(settings), threat=threat)


def with_entries(results: Results, subject: Subject, benchmark: Benchmark) -> Results:
    """One for each leaderboard that was measured. What is no entry says so, and why."""
    dataset, count = benchmark.dataset, results.clean.samples
    faults = list(benchmark.faults)
    if count < IMAGES[dataset]:
        faults.insert(0, f"it is a trial on {count:,} of the {IMAGES[dataset]:,} images")
    failed = [check for check in results.checks if check.passed is False]

    def entry(board: str, eps: str | None, key: str, value: float, own: list[str]) -> Entry:
        relevant = [check for check in failed if eps or not check.is_of_attacks]
        reasons = faults + own + [f'the check "{check.claim}" failed' for check in relevant]
        info = dict.fromkeys(_FOR_THE_AUTHORS) | {
            "number_forward_passes": 2 ** len(flip_averaging_parts(subject.model)),
            "dataset": dataset,
            "architecture": _architecture(subject),
            "eps": eps,
            "clean_acc": _percent(results.clean.accuracy),
            "reported": _percent(value),
            key: _percent(value),
        }
        if reasons:
            info["footnote"] = f"No RobustBench entry for {board}: {'; '.join(reasons)}."
        return Entry(dataset, board, not reasons, info)

    entries = []
    for row in results.robust_accuracy:
        board, eps = _threats(dataset)[ThreatModel(row.norm, row.epsilon).text]
        partly = [] if is_fully_attacked(row) else ["not all of the standard AutoAttack was run"]
        if STRAIGHT_THROUGH_NOTE in results.warnings:
            partly.append("the model hides its gradients")
        entries.append(entry(board, eps, "autoattack_acc", row.accuracy, partly))
    for metric in results.other_metrics:
        if metric.key == CORRUPTION_ACCURACY:
            entries.append(entry("corruptions", None, "corruptions_acc", metric.value, []))
    footnotes = [one.model_info["footnote"] for one in entries if not one.is_entry]
    return replace(results, robustbench=entries, warnings=results.warnings + footnotes)


def _threats(dataset: str) -> dict[str, tuple[str, str]]:
    boards = _LEADERBOARDS[dataset].items()
    return {ThreatModel.parse(f"{name.lower()}:{eps}").text: (name, eps) for name, eps in boards}


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.2f}"


def _architecture(subject: Subject) -> str:
    network = subject.model.network
    given = getattr(network, "init_args", {})
    sizes = (given[name] for name in ("depth", "width") if name in given)
    return "-".join(map(str, [given.get("name", type(network).__name__), *sizes]))
