"""Write and read an evaluation's files."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from safetensors.torch import save

from sdf_at._core.files import file_name, replacing, write_text
from sdf_at.evaluation import RESULTS_FORMAT, Evaluation, Results
from sdf_at.report.by_class import ByClass
from sdf_at.report.evaluation_page import write_evaluation_page
from sdf_at.report.migration import upgraded_results
from sdf_at.report.record_files import read_record, write_record

RESULTS, SAMPLES, CLASSES = "results.json", "samples.csv", "classes.csv"
_EXAMPLES_FORMAT = "1"


def write_evaluation(folder: Path, evaluation: Evaluation) -> dict[str, Path]:
    """Returns the files by what they are."""
    write_evaluation_page(folder / "report.html", evaluation.results, evaluation.gallery)
    return {"Page": folder / "report.html"} | write_records(folder, evaluation)


def write_records(folder: Path, evaluation: Evaluation) -> dict[str, Path]:
    """All but the page, as a run has its own."""
    results, files = evaluation.results, {"Images": folder / SAMPLES}
    write_text(files["Images"], as_csv(evaluation.samples))
    if by_class := ByClass(results):
        files["Classes"] = folder / CLASSES
        write_text(files["Classes"], as_csv(by_class.columns()))
    if evaluation.examples:
        files["Examples"] = folder / "adversarial.safetensors"
        with replacing(files["Examples"]) as file:
            file.write(save(evaluation.examples, {"format": _EXAMPLES_FORMAT}))
    for entry in results.robustbench:
        kind, name = "model_info" if entry.is_entry else "no_entry", file_name(results.model.name)
        path = folder / kind / entry.dataset / entry.leaderboard / f"{name}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_record(path, entry.model_info)
        files[f"{'Entry' if entry.is_entry else 'No entry'}, {entry.leaderboard}"] = path
    files["Results"] = folder / RESULTS  # Written last, it marks the folder as complete.
    write_record(files["Results"], results)
    return files


def read_results(path: Path) -> Results:
    """From a results.json, or from the folder that holds it."""
    file = path / RESULTS if path.is_dir() else path
    results = read_record(file, Results, RESULTS_FORMAT, "result of sdf-at evaluate")
    return upgraded_results(results, file.with_name(SAMPLES))


def as_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run these as formulas.
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    return int(value)
