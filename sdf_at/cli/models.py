"""`sdf-at models`."""

from sdf_at._core.text import say
from sdf_at.cli.commands import Parser

_USE = """\
Accuracies are on the first so many test images. The last column is the full AutoAttack's.
An estimate failed a check, and may be too high. "Checked" ones passed all checks.
A name stands wherever a model does:
  sdf-at evaluate NAME
  sdf-at train --config robust --finetune NAME --data.root DIR --threat NORM:RADIUS
The recipe of the same name trains it again: sdf-at train --config NAME"""


def run(arguments: list[str]) -> None:
    parser = Parser(
        prog="sdf-at models", description="List the shipped models, as their cards describe them."
    )
    parser.add_argument("--format", choices=["terminal", "markdown"], default="terminal")
    options = parser.parse_args(arguments)

    from sdf_at.models import load_shipped
    from sdf_at.report import print_report, shipped_table

    table = shipped_table({name: model.card for name, model in load_shipped().items()})
    if options.format == "markdown":
        say(*table.markdown().splitlines())
    else:
        print_report([table, *_USE.splitlines()], [], {})
