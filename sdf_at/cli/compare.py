"""`sdf-at compare`."""

import argparse
import sys
from pathlib import Path


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sdf-at compare", description="Set the results of several evaluations side by side."
    )
    parser.add_argument("results", nargs="+", type=Path, help="folders that `evaluate` wrote")
    parser.add_argument("--format", choices=["terminal", "markdown", "latex"], default="terminal")
    options = parser.parse_args(arguments)

    from sdf_at.report import comparison_table, comparison_warnings, print_report, read_results

    loaded = [read_results(path) for path in options.results]
    names = [results.model.name for results in loaded]
    if len(set(names)) < len(names):
        names = [str(path) for path in options.results]
    evaluations = dict(zip(names, loaded, strict=True))
    table = comparison_table(evaluations)
    if options.format == "terminal":
        print_report([table], [], {})
    else:
        print(table.markdown() if options.format == "markdown" else table.latex(), end="")
    for warning in comparison_warnings(evaluations):
        print(f"Warning: {warning}", file=sys.stderr)
