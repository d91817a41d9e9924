"""What `compare --output` writes: a paper's tables and charts, and a page of both."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdf_at._core.errors import InputError
from sdf_at._core.files import write_bytes, write_text
from sdf_at._core.locks import owning
from sdf_at.evaluation import Kind, Status
from sdf_at.report.compare import charts, tables
from sdf_at.report.compare.differences import differences_of
from sdf_at.report.compare.experiments import Experiment, cautions, of_kind, own_warnings
from sdf_at.report.pages import render_page
from sdf_at.report.table import Table, csv_text, latex_text

_PAGE, _PREVIEW = "comparison.html", "preview.tex"
_LIST, _LIST_FORMAT = "comparison.json", 1


class Paper:
    """Whatever limits the comparison is in each file, so that it goes wherever that is pasted."""

    def __init__(self, experiments: Sequence[Experiment], labels: Sequence[str]) -> None:
        limits = cautions(experiments, labels)
        differences = differences_of(experiments, labels)
        self.cautions = [f"{short}: {why}." for short, why in limits.items()]
        self.tables = {
            "results": tables.results_table(experiments, labels, differences),
            "differences": tables.differences_table(differences),
            "settings": tables.settings_table(experiments),
            "all-metrics": tables.all_metrics_table(experiments),
        }
        self.tables = {name: table for name, table in self.tables.items() if table.rows}
        of_training, left_out = charts.against_cost(experiments)
        accuracies = of_kind(Kind.ROBUST_ACCURACY, labels, experiments)
        robust = (charts.clean_against_robust(experiments, one) for one in accuracies)
        self.charts = {
            _file_name(name): replace(chart, cautions=[*dict.fromkeys([*limits, *chart.cautions])])
            for name, chart in [*charts.against_radius(experiments), *robust, *of_training]
            if chart
        }
        self.warnings = _unfit(experiments, labels) + own_warnings(experiments) + left_out

    def write(self, folder: Path) -> dict[str, Path]:
        """Returns the main files by what they are."""
        files: dict[str, str | bytes] = {}
        warnings = [f"Warning: {one}" for one in self.cautions]
        for name, table in self.tables.items():
            table = replace(table, notes=[*table.notes, *warnings])
            files[f"{name}.tex"] = table.captioned_latex(f"tab:{name}")
            files[f"{name}.md"] = table.captioned_markdown()
            files[f"{name}.csv"] = self._csv(table.records or _text_records(table))
        for name, chart in self.charts.items():
            files[f"{name}.pdf"], files[f"{name}.svg"] = chart.render("pdf"), chart.render("svg")
            files[f"{name}.csv"] = self._csv(chart.records)
        files[_PREVIEW] = self._preview()
        files[_PAGE] = render_page("comparison.html", paper=self, files=files)
        with owning(folder):
            _replace_comparison(folder, files)
        return {"Page": folder / _PAGE, "All tables and charts, for LaTeX": folder / _PREVIEW}

    def _csv(self, records: Sequence[Mapping[str, Any]]) -> str:
        if self.cautions:
            records = [{**row, "warning": " ".join(self.cautions)} for row in records]
        return csv_text(records[0], (row.values() for row in records))

    def _preview(self) -> str:
        lines = [
            r"\documentclass[twocolumn]{article}",
            r"\usepackage{booktabs,graphicx}",
            rf"\extrafloats{{{len(self.tables) + len(self.charts)}}}",
            r"\begin{document}",
            *(rf"\input{{{name}.tex}}" for name in self.tables),
        ]
        for name, chart in self.charts.items():
            picture = rf"\includegraphics[width=\linewidth]{{{name}.pdf}}"
            caption = rf"\caption{{{latex_text(f'{chart.title}. {chart.note}')}}}"
            lines += [r"\begin{figure}", r"\centering", picture, caption, r"\end{figure}"]
        return "\n".join([*lines, r"\end{document}", ""])


def _text_records(table: Table) -> list[dict[str, str]]:
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


def _unfit(experiments: Sequence[Experiment], labels: Sequence[str]) -> list[str]:
    found = []
    for one in experiments:
        if one.first.results and not any(map(one.cells, labels)):
            found.append(f"{one.name}: It has no accuracy. Measure it with sdf-at evaluate.")
        for label in labels:
            if (status := one.status(label)) in (Status.ESTIMATE, Status.TOO_HIGH):
                found.append(
                    f'{one.name}: "{label}" has the status "{status}", so do not publish it.'
                )
    return found


def _file_name(words: str) -> str:
    """With no dot, which LaTeX could take for the suffix's.

    >>> _file_name("time Robust, linf 8/255 (sdf+pgd)")
    'time-robust-linf-8-255-sdf-pgd'
    """
    return re.sub(r"[^a-z0-9_]+", "-", words.lower().replace(".", "_")).strip("-")


def _replace_comparison(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Only an earlier one's files are touched. A stale chart goes, so that no paper shows it."""

    def keep_list(names: Iterable[str]) -> None:
        listed = {"format": _LIST_FORMAT, "files": sorted({*names} - {_LIST})}
        write_text(folder / _LIST, json.dumps(listed, indent=1) + "\n")

    present, ours = {path.name for path in folder.iterdir()}, set()
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / _LIST).read_bytes())
        if stored["format"] == _LIST_FORMAT:
            ours = {_LIST, *stored["files"]} & present
    if foreign := sorted({*files, _LIST} & (present - ours)):
        raise InputError(
            f"{folder / foreign[0]} is not from an earlier comparison, and would be overwritten. "
            "Choose another --output."
        )
    keep_list([*ours, *files])  # First, so that a write that is cut short can be repeated.
    for name, content in files.items():
        if isinstance(content, str):
            write_text(folder / name, content)
        else:
            write_bytes(folder / name, content)
    for name in ours - {*files, _LIST}:
        (folder / name).unlink()
    keep_list(files)
