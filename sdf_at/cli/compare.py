"""`sdf-at compare`."""

from dataclasses import replace
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.text import say
from sdf_at.cli.commands import Parser


def run(arguments: list[str]) -> None:
    parser = Parser(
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
    parser.add_argument(
        "--split",
        choices=["test", "validation"],
        default="test",
        help="validation ranks runs by their last validation, and shows no test figure",
    )
    parser.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="of the main table: clean, robust, median, curvature, gradient_norm, hessian_norm, or "
        "any row of the full table (default: clean robust)",
    )
    parser.add_argument(
        "--radii",
        nargs="+",
        default=[],
        metavar="NORM:RADIUS",
        help="of its robust accuracies (default: the threat models)",
    )
    options = parser.parse_args(arguments)

    from sdf_at.report import check_page_libraries, print_report
    from sdf_at.report.compare import columns
    from sdf_at.report.compare.differences import differences_of
    from sdf_at.report.compare.experiments import cautions, grouped, named_by_settings, own_warnings
    from sdf_at.report.compare.folders import NO_RESULTS, ResultFolder
    from sdf_at.report.compare.paper import Paper
    from sdf_at.report.compare.tables import all_metrics_table, results_table

    paths = {path.resolve(): path for path in options.results}.values()
    folders = list(map(ResultFolder.read, paths))
    if is_choosing := options.split == "validation":
        folders = [one.on_validation() for one in folders]
    if not any(one.results for one in folders):
        raise InputError(f"{folders[0].path}: {NO_RESULTS}")
    experiments = grouped(folders, options.separate)
    if names := options.names:
        if not len(names) == len({*map(str.strip, names)} - {""}) == len(experiments):
            raise InputError(
                f"--names needs {len(experiments)} different name(s), one for each of these: "
                f"{'; '.join(one.name for one in experiments)}."
            )
        experiments = [
            replace(one, name=name) for one, name in zip(experiments, names, strict=True)
        ]
    elif options.output:
        experiments = named_by_settings(experiments)
    if is_choosing:
        experiments = columns.ranked(experiments)
    radii = columns.chosen_radii(options.radii, experiments)
    if options.columns:
        labels = columns.chosen_labels(options.columns, experiments, radii)
    else:
        labels = columns.usual_labels(experiments, radii)

    files: dict[str, Path] = {}
    warnings = own_warnings(experiments)
    if options.output:
        check_page_libraries()
        paper = Paper(experiments, labels)
        files, warnings = paper.write(options.output.expanduser()), paper.warnings
        tables = [paper.tables[name] for name in ("results", "differences") if name in paper.tables]
    elif is_choosing or options.columns or radii:
        tables = [results_table(experiments, labels, differences_of(experiments, labels))]
    else:
        tables = [all_metrics_table(experiments)]
    if options.format == "terminal":
        print_report(tables, [], files)
    else:
        texts = (one.markdown() if options.format == "markdown" else one.latex() for one in tables)
        say(*"\n".join(texts).splitlines())
    for short, why in cautions(experiments, labels).items():
        say(f"Warning: {short}: {why}.", stderr=True)
    for warning in warnings:
        say(f"Warning: {warning}", stderr=True)
