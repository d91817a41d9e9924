"""Results as text: what a command prints when it is done, and what a prompt shows."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from rich.console import Console

from sdf_at._core.text import printable, say
from sdf_at.evaluation import Results
from sdf_at.report.by_class import ByClass
from sdf_at.report.status import advice, explanation, headlines
from sdf_at.report.table import Table
from sdf_at.report.tables import details_table, distance_table, verdict_table

_WIDTH_IN_A_LOG = 120


def print_results(results: Results, files: Mapping[str, Path], run: Path | None = None) -> None:
    """The verdict, and then a few details. The page has all. `run` is a run's folder."""
    if results.failures:
        print_report(results.failures, [], {})
    data = f"{results.data.split} images of {results.data.source}"
    suites = "; ".join(dict.fromkeys(one.attacks for one in headlines(results) if one.attacks))
    verdict: list[Table | str] = [
        f"The verdict on {results.model.name}, for {data}",
        verdict_table(results),
        ByClass(results).balanced(),
        *explanation(results),
        suites and f"Attacks: the suite {suites}.",
        _checklist_line(results),
        advice(results, run),
    ]
    print_report(filter(None, verdict), results.warnings, {})

    details: list[Table | str] = [details_table(results)]
    if len({row.attack for row in results.minimum_norm}) > 1:
        details.append(distance_table(results))
    if run is None and (by_class := ByClass(results)):
        details += [*by_class.sentences(), ""]
    print_report(details, [], files)


def _checklist_line(results: Results) -> str:
    made = [check for check in results.checks if check.passed is not None]
    failed = [check.claim for check in made if not check.passed]
    line = f"Checklist: {len(made) - len(failed)} of {len(made)} checks passed."
    return f"{line} FAILED: {'; '.join(failed)}." if failed else line


def print_report(
    parts: Iterable[Table | str], warnings: Iterable[str], files: Mapping[str, Path]
) -> None:
    """Each text is one line."""
    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, _WIDTH_IN_A_LOG)
    say()
    for part in parts:
        if isinstance(part, str):
            say(part)
        elif part.rows:
            console.print(part.rich())
    for warning in warnings:
        say(f"Warning: {warning}")
    width = max(map(len, files), default=0)
    for label, path in files.items():
        say(f"{label:{width}}  {path}")


def summary_text(results: Results) -> str:
    lines = [f"Robustness of {results.model.name}"]
    for one in headlines(results):
        status = f", {one.status}" if one.status else ""
        lines.append(f"  {one.label}: {one.figure}{status} ({one.note})")
    lines += explanation(results)
    lines += [f"  {label}: {text}" for label, text, *_ in details_table(results).rows]
    lines += [f"Warning: {warning}" for warning in results.warnings]
    return "\n".join(map(printable, lines))
