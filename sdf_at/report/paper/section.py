"""A paper's results section, from the results that were named to `compare`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdf_at._core.locks import owning
from sdf_at.evaluation import Status
from sdf_at.report.comparison import Group, comparison_table, own_warnings
from sdf_at.report.html import render_page
from sdf_at.report.paper.cautions import cautions
from sdf_at.report.paper.charts import PaperChart, PaperCharts
from sdf_at.report.paper.differences import differences_of
from sdf_at.report.paper.experiments import Experiment, leading_labels, named_experiments
from sdf_at.report.paper.folder import replace_comparison
from sdf_at.report.paper.tables import (
    PaperTable,
    differences_table,
    results_table,
    settings_table,
)
from sdf_at.report.result_files import as_csv
from sdf_at.report.table import Table, latex_text

_PAGE, _PREVIEW = "comparison.html", "preview.tex"


class ResultsSection:
    """Whatever limits the comparison is in each file, so that it goes wherever that is pasted."""

    def __init__(self, groups: Sequence[Group], names: Sequence[str] | None = None) -> None:
        experiments = named_experiments(groups, names)
        labels = leading_labels(experiments)
        differences = differences_of(experiments, labels)
        self._cautions = [
            f"{short}: {why}." for short, why in cautions(experiments, labels).items()
        ]
        every = comparison_table(groups, [one.name for one in experiments])
        tables = {
            "results": results_table(experiments, labels, differences),
            "differences": differences_table(differences),
            "settings": settings_table(experiments),
            "all-metrics": PaperTable.of_text(replace(every, title=f"{every.title}.")),
        }
        self._tables = {name: one for name, one in tables.items() if one.records}
        charts = PaperCharts(experiments, labels)
        self._charts = charts.all()
        self.warnings = [*self._cautions, *_unfit(experiments, labels)]
        self.warnings += own_warnings(groups) + charts.left_out

    def leading_tables(self) -> list[Table]:
        return [
            self._tables[name].table for name in ("results", "differences") if name in self._tables
        ]

    def write(self, folder: Path) -> dict[str, Path]:
        """Returns the main files by what they are."""
        files: dict[str, str | bytes] = {}
        for name, (_, records) in self._tables.items():
            table = self._warned(name)
            files[f"{name}.tex"] = table.captioned_latex(f"tab:{name}")
            files[f"{name}.md"] = table.captioned_markdown()
            files[f"{name}.csv"] = self._csv(records)
        for name, chart, records in self._charts:
            files |= {f"{name}.{kind}": chart.render(kind) for kind in ("pdf", "svg")}
            files[f"{name}.csv"] = self._csv(records)
        files[_PREVIEW] = self._preview()
        files[_PAGE] = render_page(
            "comparison.html",
            tables={name: one.table for name, one in self._tables.items()},
            charts=[(name, chart, files[f"{name}.svg"]) for name, chart, _ in self._charts],
            cautions=self._cautions,
            warnings=self.warnings[len(self._cautions) :],
        )
        with owning(folder):
            replace_comparison(folder, files)
        return {"Page": folder / _PAGE, "All tables and charts, for LaTeX": folder / _PREVIEW}

    def _warned(self, name: str) -> Table:
        table = self._tables[name].table
        return replace(table, notes=[*table.notes, *(f"Warning: {one}" for one in self._cautions)])

    def _csv(self, records: Sequence[dict[str, Any]]) -> str:
        columns = {key: [row[key] for row in records] for key in records[0]}
        if self._cautions:
            columns["warning"] = [" ".join(self._cautions)] * len(records)
        return as_csv(columns)

    def _preview(self) -> str:
        parts = [rf"\input{{{name}.tex}}" for name in self._tables]
        parts += map(_latex_figure, self._charts)
        start = "\\documentclass[twocolumn]{article}\n\\usepackage{booktabs,graphicx}\n"
        start += f"\\extrafloats{{{len(parts)}}}\n"
        body = "".join(f"{part}\n" for part in parts)
        return f"{start}\\begin{{document}}\n{body}\\end{{document}}\n"


def _unfit(experiments: Sequence[Experiment], labels: Sequence[str]) -> Iterator[str]:
    for one in experiments:
        if not any(map(one.cells, labels)):
            yield f"{one.name}: It has no accuracy on test images. Measure it with sdf-at evaluate."
        for label in labels:
            if (status := one.status(label)) in (Status.ESTIMATE, Status.TOO_HIGH):
                yield f'{one.name}: "{label}" has the status "{status}", so do not publish it.'


def _latex_figure(one: PaperChart) -> str:
    return (
        f"\\begin{{figure}}\n\\centering\n\\includegraphics[width=\\linewidth]{{{one.name}.pdf}}\n"
        f"\\caption{{{latex_text(f'{one.chart.title}. {one.chart.note}')}}}\n\\end{{figure}}"
    )
