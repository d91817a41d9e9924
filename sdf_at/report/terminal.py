"""What a command prints when it is done."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from rich.console import Console
from rich.text import Text

from sdf_at._core.text import printable
from sdf_at.evaluation import Results
from sdf_at.report.by_class import ByClass
from sdf_at.report.scores import Scores
from sdf_at.report.status import advice, glossary, headlines
from sdf_at.report.table import Table
from sdf_at.report.tables import (
    DISTANCE_NOTE,
    EFFORT_NOTE,
    accuracy_table,
    checklist_table,
    curvature_table,
    distance_table,
    effort_tables,
    other_table,
    scores_table,
)

_WIDTH_IN_A_LOG = 120


def print_before_and_after(scores: Scores, files: Mapping[str, Path]) -> None:
    failures = [f"{text}\n" for text in scores.failures]
    print_report([*failures, scores_table(scores)], scores.notes[len(failures) :], files)


def print_results(results: Results, files: Mapping[str, Path]) -> None:
    """The details come first, so that the verdict is what stays on the screen."""
    parts: list[Table | str] = [f"{results.model.name} on {_data_of(results)}\n"]
    if results.minimum_norm:
        parts += [distance_table(results), f"{DISTANCE_NOTE}\n"]
    parts += [curvature_table(results), other_table(results)]
    if efforts := effort_tables(results):
        parts += [*efforts, f"{EFFORT_NOTE}\n"]
    parts += [checklist_table(results), accuracy_table(results)]
    parts += [f"{word}: {meaning}" for word, meaning in glossary(results).items()]
    if by_class := ByClass(results):
        parts += ["", *by_class.sentences()]
    parts.append(f"\nThe verdict on {results.model.name}")
    for label, figure, note, status in headlines(results):
        parts.append(f"  {label}: {figure}{f', {status}' if status else ''} ({note})")
    parts.append(f"{advice(results)}\n")
    print_report(parts, results.warnings, files)


def _data_of(results: Results) -> str:
    return f"the first {results.clean.samples} {results.data.split} images of {results.data.source}"


def print_report(
    parts: Iterable[Table | str], warnings: Iterable[str], files: Mapping[str, Path]
) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, _WIDTH_IN_A_LOG)
    console.print()
    for part in parts:
        if isinstance(part, str):
            console.print(Text(printable(part)))
        elif part.rows:
            console.print(part.rich())
    for warning in warnings:
        print(f"Warning: {warning}")
    width = max(map(len, files), default=0)
    for label, path in files.items():
        print(f"{label:{width}}  {path}")
