"""The tables of an evaluation's results, and that of the shipped models."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from sdf_at._core.threat import threat_models
from sdf_at.evaluation import CURVATURE_LABELS, Accuracy, Results, RobustAccuracy
from sdf_at.models import Card, Score
from sdf_at.report.formatting import (
    format_distance,
    format_interval,
    format_number,
    format_percent,
    format_value,
)
from sdf_at.report.status import figures_before, headlines, leading_rows, robust_word
from sdf_at.report.table import Table


def verdict_table(results: Results) -> Table:
    before = figures_before(results)
    rows = [
        [
            one.label,
            one.status or "",
            one.figure,
            format_interval(one.accuracy.interval),
            f"{one.accuracy.samples:,}",
            *([before.get(one.label, "")] if before else []),
        ]
        for one in headlines(results)
    ]
    header = ["", "Status", "Accuracy" if results.data.is_labelled else "Images"]
    header += ["95% interval", "Of images"] + (["Before adversarial training"] if before else [])
    return Table("", header, rows, labels=2)


def details_table(results: Results) -> Table:
    """What the verdict leaves out. Of the quick estimates, only those that nothing supersedes."""
    now, before = _details(results), _details(results.before) if results.before else {}
    rows = [
        [label, text, *([before.get(label, "")] if before else [])] for label, text in now.items()
    ]
    return Table("Details", ["", "After", "Before"] if before else ["", "Value"], rows)


def _details(results: Results) -> dict[str, str]:
    strong = {row.radius for row in results.robust_accuracy if not row.quick}
    rows = [row for row in results.robust_accuracy if not (row.quick and row.radius in strong)]
    counts, leading = Counter(row.radius for row in rows), leading_rows(results)
    found = {}
    for row in rows:
        if counts[row.radius] > 1 or row not in leading:
            images = f", {row.samples} images" if row.samples != results.clean.samples else ""
            label = f"{robust_word(results)} at {row.radius}, by {row.suite}{images}"
            found[label] = f"{format_percent(row.accuracy)}, {row.status}"
    for best in {row.norm: row for row in results.minimum_norm}.values():  # The last is the best.
        label = f"Median {best.norm} distance that fools the model"
        found[label] = format_distance(best.metric().value, best.norm, results)
    for name, spread in results.curvature.items():
        found[f"{CURVATURE_LABELS[name]} of the loss"] = format_number(spread.mean)
    return found | {one.label: format_value(one) for one in results.other_metrics if one.label}


def accuracy_table(results: Results) -> Table:
    clean, rows = results.clean, []
    if results.data.is_labelled:
        rows.append(["none", "clean", "", *_accuracy_cells(clean), "", ""])
    norms = [row.norm for row in results.robust_accuracy]
    for row in sorted(results.robust_accuracy, key=lambda r: (norms.index(r.norm), r.epsilon)):
        passes = f"{row.forwards:.0f}/{row.backwards:.0f}"
        if math.isnan(row.forwards):
            passes = ""
        elif passes == "0/0":
            passes = "reused" if row.epsilon and clean.correct else "none"
        labels = [str(row.radius), row.suite, row.status.value]
        rows.append(
            [*labels, *_accuracy_cells(row), passes, f"{row.seconds:.1f}" if passes else ""]
        )
    rows += [
        ["union", u.suite, u.status.value, *_accuracy_cells(u), "", ""] for u in results.unions
    ]
    figure = "Accuracy" if results.data.is_labelled else "Stable"
    header = ["Radius", "Suite", "Status", figure, "95% interval", "Images", "Passes", "Seconds"]
    return Table("Each suite's own figure", header, rows, labels=3)


def checklist_table(results: Results) -> Table:
    outcomes = {True: "passed", False: "FAILED", None: "not made"}
    rows = [[check.claim, outcomes[check.passed]] for check in results.checks]
    return Table("Checklist", ["Check", "Outcome"], rows, labels=2)


def effort_tables(results: Results) -> list[Table]:
    """How many images got which attack, for each suite of more than one."""
    sweeps: dict[str, list[RobustAccuracy]] = {}
    for row in results.robust_accuracy:
        if row.attacked and row.suite != "sdf":
            sweeps.setdefault(f"Suite {row.suite} in {row.norm}", []).append(row)
    return [_effort_table(title, sweep) for title, sweep in sweeps.items()]


def _effort_table(title: str, sweep: list[RobustAccuracy]) -> Table:
    def cell(row: RobustAccuracy, attack: str) -> str:
        count = row.attacked.get(attack)
        return f"{count} ({row.broken_by.get(attack, 0)})" if count else "0"

    longest_first = sorted(sweep, key=lambda row: -len(row.attacked))
    attacks = dict.fromkeys(attack for row in longest_first for attack in row.attacked)
    rows = [[attack, *(cell(row, attack) for row in sweep)] for attack in attacks]
    if len(sweep) > 1:
        rows.append(["reused", *(str(row.reused) for row in sweep)])
        rows.append(["inherited", *(str(row.inherited) for row in sweep)])
    return Table(title, ["Attack", *(str(row.radius) for row in sweep)], rows)


def _accuracy_cells(row: Accuracy) -> list[str]:
    return [format_percent(row.accuracy), format_interval(row.interval), f"{row.samples:,}"]


def distance_table(results: Results) -> Table:
    rows = [
        [
            row.norm,
            row.attack,
            format_percent(row.fooling_rate),
            format_distance(row.mean, row.norm, results),
            format_distance(row.metric().value, row.norm, results),
            "none" if math.isnan(row.forwards) else f"{row.forwards:.0f}/{row.backwards:.0f}",
            f"{row.seconds:.1f}",
        ]
        for row in results.minimum_norm
    ]
    title = "Distance to the boundary, on the images that the model gets right"
    return Table(
        title, ["Norm", "Attack", "Fooled", "Mean", "Median", "Passes", "Seconds"], rows, 2
    )


def curvature_table(results: Results) -> Table:
    rows = [
        [CURVATURE_LABELS[name], *map(format_number, (row.mean, row.std, row.median))]
        for name, row in results.curvature.items()
    ]
    return Table("Curvature of the loss", ["", "Mean", "Standard deviation", "Median"], rows)


def other_table(results: Results) -> Table:
    rows = [[one.label, format_value(one)] for one in results.other_metrics if one.label]
    return Table("Other measurements", ["", "Value"], rows)


def shipped_table(cards: Mapping[str, Card]) -> Table:
    """A row for each threat model, or union of them, that a model was scored at."""
    rows = []
    for name, card in cards.items():
        scores = card.scores or []
        clean = _on_most_images(score for score in scores if not score.threat)
        for threat in dict.fromkeys(tuple(score.threat) for score in scores if score.threat):
            at_threat = [score for score in scores if tuple(score.threat) == threat]
            robust = (
                _on_most_images(score for score in at_threat if score.suite == suite)
                for suite in ("auto", "autoattack")
            )
            label = " + ".join(map(str, threat_models(threat)))
            rows.append([name, card.dataset or "", label, clean, *robust])
    header = ["Model", "Data", "Threat model", "Clean", "Robust, by auto", "By AutoAttack"]
    return Table("Shipped models", header, rows, labels=3)


def _on_most_images(scores: Iterable[Score]) -> str:
    score = max(scores, key=lambda one: one.samples, default=None)
    if score is None:
        return "not run"
    text = f"{format_percent(score.accuracy)} of {score.samples:,}"
    return f"{text}, {score.status}" if score.status else text
