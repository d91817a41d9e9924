"""Write and read an evaluation's files."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from safetensors.torch import save

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import CLASSES, EXAMPLES, PAGE, RESULTS, SAMPLES
from sdf_at._core.files import file_name, write_bytes, write_text
from sdf_at.evaluation import RESULTS_FORMAT, Evaluation, Results
from sdf_at.report.by_class import ByClass
from sdf_at.report.migration import migrate_results
from sdf_at.report.pages import evaluation_page
from sdf_at.report.table import csv_text

_EXAMPLES_FORMAT = "1"


def write_evaluation(folder: Path, evaluation: Evaluation) -> dict[str, Path]:
    """Returns the files by what they are."""
    write_text(folder / PAGE, evaluation_page(evaluation))
    return {"Page": folder / PAGE} | write_records(folder, evaluation)


def write_records(folder: Path, evaluation: Evaluation) -> dict[str, Path]:
    """All but the page, as a run has its own."""
    results, files = evaluation.results, {"Images": folder / SAMPLES}
    _write_columns(files["Images"], evaluation.samples)
    if by_class := ByClass(results):
        files["Classes"] = folder / CLASSES
        _write_columns(files["Classes"], by_class.columns())
    if evaluation.examples:
        files["Examples"] = folder / EXAMPLES
        write_bytes(files["Examples"], save(evaluation.examples, {"format": _EXAMPLES_FORMAT}))
    for entry in results.robustbench:
        kind, name = "model_info" if entry.is_entry else "no_entry", file_name(results.model.name)
        path = folder / kind / entry.dataset / entry.leaderboard / f"{name}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        _write_json(path, entry.model_info)
        files[f"{'Entry' if entry.is_entry else 'No entry'}, {entry.leaderboard}"] = path
    files["Results"] = folder / RESULTS  # Written last, it marks the folder as complete.
    _write_json(files["Results"], results)
    return files


def _write_columns(file: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    write_text(file, csv_text(columns, zip(*columns.values(), strict=True)))


def _write_json(file: Path, record: object) -> None:
    write_text(file, json.dumps(_for_json(record), indent=1, allow_nan=False) + "\n")


def _for_json(value: Any) -> Any:
    """What is not finite becomes null, and an optional field that is unset is left out."""
    if is_dataclass(value):
        held = ((field, getattr(value, field.name)) for field in fields(value))
        value = {f.name: item for f, item in held if item is not None or f.default is not None}
    if isinstance(value, Mapping):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_results(path: Path) -> Results:
    """From a results.json, or from the folder that holds it."""
    file = path / RESULTS if path.is_dir() else path
    try:
        stored = json.loads(file.read_bytes())
        if stored["format"] != RESULTS_FORMAT:
            stored = migrate_results(stored, read_samples(file.parent))
        return TypeAdapter(Results).validate_python(stored)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
    except (LookupError, TypeError):
        cause = "it holds other data."
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", str(error))
    raise InputError(f"{file} is no readable result of sdf-at evaluate: {cause}")


def read_samples(folder: Path) -> list[dict[str, str]]:
    with suppress(OSError, ValueError, csv.Error):
        return list(csv.DictReader((folder / SAMPLES).read_text("utf-8-sig").splitlines()))
    return []
