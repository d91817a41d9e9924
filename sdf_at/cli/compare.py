"""`sdf-at compare`."""

import argparse
import sys
from pathlib import Path

from sdf_at._core.errors import InputError


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sdf-at compare", description="Set evaluations or training runs side by side."
    )
    parser.add_argument("results", nargs="+", type=Path, help="folders of `evaluate` or `train`")
    parser.add_argument(
        "--separate", action="store_true", help="give each seed a column, in place of their mean"
    )
    parser.add_argument("--format", choices=["terminal", "markdown", "latex"], default="terminal")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="write a paper's tables and charts there, and a page of both",
    )
    parser.add_argument(
        "--names", nargs="+", metavar="NAME", help="one for each experiment, in the order given"
    )
    options = parser.parse_args(arguments)

    from sdf_at import report

    paths = {path.resolve(): path for path in options.results}.values()
    folders = list(map(report.ResultFolder.read, paths))
    if not any(one.results for one in folders):
        raise InputError(f"{folders[0].path}: {folders[0].warnings[0]}")
    groups = report.grouped(folders, not options.separate)
    names = options.names or report.folder_names(groups)
    if options.names and not len(names) == len({*map(str.strip, names)} - {""}) == len(groups):
        raise InputError(
            f"--names needs {len(groups)} different name(s), one for each of these: "
            f"{'; '.join(report.folder_names(groups))}."
        )
    if options.output is None:
        tables, files = [report.comparison_table(groups, names)], {}
        warnings = report.comparison_warnings(groups, names)
    else:
        section = report.ResultsSection(groups, options.names)
        files = section.write(options.output.expanduser())
        tables, warnings = section.leading_tables(), section.warnings
    if options.format == "terminal":
        report.print_report(tables, [], files)
    else:
        texts = (one.markdown() if options.format == "markdown" else one.latex() for one in tables)
        print("\n".join(texts), end="")
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
