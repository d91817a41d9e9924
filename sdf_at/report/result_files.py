"""Write and read an evaluation's files."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from safetensors.torch import save

from sdf_at._core.errors import InputError, check_format
from sdf_at._core.files import replacing, write_text
from sdf_at.evaluation import RESULTS_FORMAT, Evaluation
from sdf_at.report.evaluation_page import write_evaluation_page

RESULTS = "results.json"


def write_evaluation(folder: Path, evaluation: Evaluation) -> tuple[Any, dict[str, Path]]:
    """Returns the results as JSON holds them, and the files by what they are."""
    results = _for_json(evaluation.results)
    files = {"Page": folder / "report.html", "Images": folder / "samples.csv"}
    write_evaluation_page(files["Page"], results, evaluation.gallery)
    write_text(files["Images"], _as_csv(evaluation.samples))
    if evaluation.examples:
        files["Examples"] = folder / "adversarial.safetensors"
        with replacing(files["Examples"]) as file:
            file.write(save(evaluation.examples, {"format": str(RESULTS_FORMAT)}))
    files["Results"] = folder / RESULTS  # Written last, it marks the folder as complete.
    write_text(files["Results"], json.dumps(results, indent=1, allow_nan=False) + "\n")
    return results, files


def read_results(path: Path) -> dict[str, Any]:
    """From a results.json, or from the folder that holds it."""
    file = path / RESULTS if path.is_dir() else path
    try:
        results = json.loads(file.read_bytes())
        if not isinstance(results, dict) or not {"format", "model"} <= results.keys():
            raise InputError("it holds other data.")
        check_format("results file", results["format"], RESULTS_FORMAT)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{file} is no readable result of sdf-at evaluate: {cause}") from error
    return results


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run these as formulas.
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    return int(value)
