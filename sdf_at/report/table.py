"""A table of text, and its forms for the terminal, Markdown and LaTeX."""

import re
from dataclasses import dataclass

from rich import box
from rich.table import Column, Table as RichTable
from rich.text import Text

from sdf_at._core.text import printable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"} | {"±": r"$\pm$"}
_LATEX |= {"*": "{*}", "`": r"\textasciigrave{}"}  # One would join the line break before it.


@dataclass(frozen=True)
class Table:
    """Cells are plain text in every form. The first `labels` columns are set to the left."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1

    def rich(self) -> RichTable:
        columns = (
            Column(Text(name), justify="left" if index < self.labels else "right", overflow="fold")
            for index, name in enumerate(map(printable, self.header))
        )
        title = Text(printable(self.title), style="bold")
        table = RichTable(
            *columns, title=title, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True
        )
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        return table

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            escaped = (re.sub(r"([\\`*_|<>\[\]&$~])", r"\\\1", _one_line(c)) for c in cells)
            return f"| {' | '.join(escaped)} |\n"

        rule = "|" + ":---|" * self.labels + "---:|" * (len(self.header) - self.labels) + "\n"
        return line(self.header) + rule + "".join(map(line, self.rows))

    def latex(self) -> str:
        """Needs the booktabs package."""

        def line(cells: list[str]) -> str:
            escaped = (_one_line(cell).translate(str.maketrans(_LATEX)) for cell in cells)
            return re.sub("-(?=-)", "-{}", " & ".join(escaped)) + " \\\\\n"

        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)
        return (
            f"\\begin{{tabular}}{{{alignment}}}\n\\toprule\n{line(self.header)}\\midrule\n"
            f"{''.join(map(line, self.rows))}\\bottomrule\n\\end{{tabular}}\n"
        )


def _one_line(cell: str) -> str:
    return " ".join(printable(cell).split())
