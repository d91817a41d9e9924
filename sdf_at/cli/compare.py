"""`sdf-at compare`."""

import argparse
import sys
from pathlib import Path


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sdf-at compare", description="Set evaluations or training runs side by side."
    )
    parser.add_argument("results", nargs="+", type=Path, help="folders of `evaluate` or `train`")
    parser.add_argument(
        "--separate", action="store_true", help="give each seed a column, in place of their mean"
    )
    parser.add_argument("--format", choices=["terminal", "markdown", "latex"], default="terminal")
    options = parser.parse_args(arguments)

    from sdf_at.report import comparison_table, comparison_warnings, print_report, read_compared

    paths = {path.resolve(): path for path in options.results}.values()
    compared = [read_compared(path) for path in paths]
    table = comparison_table(compared, group_seeds=not options.separate)
    if options.format == "terminal":
        print_report([table], [], {})
    else:
        print(table.markdown() if options.format == "markdown" else table.latex(), end="")
    for warning in comparison_warnings(compared):
        print(f"Warning: {warning}", file=sys.stderr)
