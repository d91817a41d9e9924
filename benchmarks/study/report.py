"""The training arms' tables and plot."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.study.arms import BUDGETED, DDN, OVERSHOOTS, PUBLISHED, RADII, Findings, merit
from benchmarks.study.commands import Evaluation
from benchmarks.study.intervals import (
    claim_of_gain,
    claim_of_ratio,
    mean_with_interval,
    median_cell,
    share_cell,
)


def _column(evaluation: Evaluation, name: str) -> list[float]:
    return [float(row[name]) for row in evaluation.samples]


def _survivors(evaluation: Evaluation) -> list[float]:
    return _column(evaluation, "l2/sdf/0.5/robust")


def _correct(evaluation: Evaluation) -> list[float]:
    return [float(row["label"] == row["predicted"]) for row in evaluation.samples]


def table(findings: Findings) -> Iterator[str]:
    yield "| Arm | Steps | Validation | Clean | l2 0.5 | l-infinity 8/255 | Median l2 | C |"
    yield "|:---" + "|---:" * 7 + "|"
    for name, scores in findings.test.items():
        accuracy = scores.accuracy.results
        validation = findings.validation.get(name)
        cells = [
            f"**{name}**" if name in findings.chosen_under_apgd else name,
            str(scores.arm.steps),
            f"{100 * merit(validation):.1f}" if validation else "",
            *map(share_cell, [accuracy["clean"], *accuracy["robust_accuracy"]]),
            median_cell(scores.geometry.results),
            "{:.2f} ({:.2f}–{:.2f})".format(
                *mean_with_interval(_column(scores.geometry, "normalized"))
            ),
        ]
        yield f"| {' | '.join(cells)} |"


def comparisons(findings: Findings) -> Iterator[str]:
    for name, evaluation in findings.chosen_under_apgd.items():
        rows = evaluation.results["robust_accuracy"]
        yield f"{name}: " + ", ".join(f"{row['suite']} {share_cell(row)}" for row in rows)
    sdf, pgd = (findings.test[name] for name in findings.chosen_under_apgd)
    for label, outcomes in (("clean", _correct), ("robust", _survivors)):
        gain = claim_of_gain(outcomes(sdf.accuracy), outcomes(pgd.accuracy))
        yield f"{sdf.arm.name} has more {label} accuracy than {pgd.arm.name}: {gain}"
    for name in (PUBLISHED, *(name for name in findings.chosen_under_apgd if name in BUDGETED)):
        curvatures = (_column(findings.test[arm].geometry, "normalized") for arm in (DDN, name))
        yield f"C is larger after {DDN} than after {name}: {claim_of_ratio(*curvatures)}"


def draw(findings: Findings, path: Path) -> None:
    figure = Figure(figsize=(6, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, names in (("SDF-3, by overshoot", OVERSHOOTS), ("PGD-3, by ε", RADII)):
        results = [findings.test[name].accuracy.results for name in names]
        clean = [100 * result["clean"]["accuracy"] for result in results]
        robust = [100 * result["robust_accuracy"][0]["accuracy"] for result in results]
        axes.plot(clean, robust, "o-", label=label)
        for name, point in zip(names, zip(clean, robust, strict=True), strict=True):
            axes.annotate(name.split()[-1], point, xytext=(5, 5), textcoords="offset points")
    axes.set(xlabel="Clean accuracy (%)", ylabel="Robust accuracy at l2 0.5, sdf suite (%)")
    axes.margins(0.12)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)
