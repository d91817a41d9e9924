"""A table, and its forms for the terminal, Markdown, LaTeX and CSV."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.table import Column, Table as RichTable
from rich.text import Text

from sdf_at._core.text import printable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"} | {"±": r"$\pm$"}
_LATEX |= {"*": "{*}", "`": r"\textasciigrave{}"}  # One would join the line break before it.
_LATEX |= {"−": "$-$", "†": r"$^\dagger$"}


@dataclass(frozen=True)
class Table:
    """Cells are plain text in every form. The first `labels` columns are set to the left.

    `bold` holds the row and column of cells. `notes` follow the title in a caption.
    `records` are the rows of its CSV file, where that has numbers in place of the text.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    bold: frozenset[tuple[int, int]] = frozenset()
    notes: Sequence[str] = ()
    records: Sequence[Mapping[str, Any]] = ()

    def rich(self) -> RichTable:
        columns = (
            Column(Text(name), justify="left" if index < self.labels else "right", overflow="fold")
            for index, name in enumerate(map(printable, self.header))
        )
        title = Text(printable(self.title), style="bold")
        table = RichTable(
            *columns, title=title, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True
        )
        for row, cells in enumerate(self.rows):
            styles = ("bold" if (row, at) in self.bold else "" for at in range(len(cells)))
            table.add_row(*map(Text, map(printable, cells), styles))
        return table

    def markdown(self) -> str:
        header, *rows = (
            f"| {' | '.join(cells)} |\n" for cells in self._cells(_markdown_text, "**{}**")
        )
        rule = "|" + ":---|" * self.labels + "---:|" * (len(self.header) - self.labels) + "\n"
        return header + rule + "".join(rows)

    def captioned_markdown(self) -> str:
        title, *notes = (f"{_markdown_text(text)}\n" for text in [self.title, *self.notes])
        return "\n".join([title, self.markdown(), *notes])

    def latex(self) -> str:
        """Needs the booktabs package."""
        header, *rows = (
            " & ".join(cells) + " \\\\\n" for cells in self._cells(latex_text, r"\textbf{{{}}}")
        )
        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)
        return (
            f"\\begin{{tabular}}{{{alignment}}}\n\\toprule\n{header}\\midrule\n"
            f"{''.join(rows)}\\bottomrule\n\\end{{tabular}}\n"
        )

    def captioned_latex(self, label: str) -> str:
        """A float that shrinks if the page is too narrow for it. Needs graphicx as well."""
        caption = latex_text(" ".join([self.title, *self.notes]))
        return (
            f"\\begin{{table*}}\n\\centering\n\\caption{{{caption}}}\n\\label{{{label}}}\n"
            "\\medskip\n\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%\n"
            f"{self.latex().rstrip()}}}\n\\end{{table*}}\n"
        )

    def _cells(self, escape: Callable[[str], str], bold: str) -> Iterator[list[str]]:
        for row, cells in enumerate([self.header, *self.rows], -1):
            texts = enumerate(map(escape, cells))
            yield [bold.format(text) if (row, at) in self.bold else text for at, text in texts]


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, row) for row in [header, *rows])
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run these as formulas.
        return f"'{value}" if re.match(r"\s*[-=+@\t\r]", value) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    return "" if value is None else int(value)


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(str.maketrans(_LATEX)))


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&$~])", r"\\\1", _one_line(text))


def _one_line(cell: str) -> str:
    return " ".join(printable(cell).split())
