"""An evaluation as a notebook or a prompt shows it."""

import tempfile
from pathlib import Path

from sdf_at.evaluation import Evaluation, Results
from sdf_at.report.evaluation_page import write_evaluation_page
from sdf_at.report.html import write_page
from sdf_at.report.status import explanation, headlines
from sdf_at.report.tables import details_table


def summary_text(results: Results) -> str:
    lines = [f"Robustness of {results.model.name}"]
    for one in headlines(results):
        status = f", {one.status}" if one.status else ""
        lines.append(f"  {one.label}: {one.figure}{status} ({one.note})")
    lines += explanation(results)
    lines += [f"  {label}: {text}" for label, text in details_table(results).rows]
    return "\n".join(lines + [f"Warning: {warning}" for warning in results.warnings])


def notebook_html(evaluation: Evaluation) -> str:
    """The verdict, then the whole page in a frame, which keeps its styles out of the notebook.

    Viewers that drop frames, as GitHub's does, still show the verdict.
    """
    results = evaluation.results
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "report.html")
        write_evaluation_page(file, results, evaluation.gallery)
        page = file.read_text(encoding="utf-8")
        write_page(file, "notebook.html", results=results, headlines=headlines(results), page=page)
        return file.read_text(encoding="utf-8")
