"""What a command prints when it is done."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from rich.console import Console

from sdf_at.evaluation import Results
from sdf_at.report.scores import Scores
from sdf_at.report.table import Table
from sdf_at.report.tables import (
    accuracy_table,
    curvature_table,
    distance_table,
    scores_table,
)

_WIDTH_IN_A_LOG = 120


def print_before_and_after(scores: Scores, files: Mapping[str, Path]) -> None:
    print_report([scores_table(scores)], [], files)


def print_results(results: Results, files: Mapping[str, Path]) -> None:
    tables = [accuracy_table(results), distance_table(results), curvature_table(results)]
    print_report(tables, results.warnings, files)


def print_report(
    tables: Iterable[Table], warnings: Iterable[str], files: Mapping[str, Path]
) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, _WIDTH_IN_A_LOG)
    console.print()
    for table in tables:
        if table.rows:
            console.print(table.rich())
    for warning in warnings:
        print(f"Warning: {warning}")
    width = max(map(len, files), default=0)
    for label, path in files.items():
        print(f"{label:{width}}  {path}")
