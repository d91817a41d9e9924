"""Typed records as JSON files that carry their format's version."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from sdf_at._core.errors import InputError, check_format
from sdf_at._core.files import write_text

Record = TypeVar("Record")


def write_record(file: Path, record: object) -> None:
    write_text(file, json.dumps(_for_json(record), indent=1, allow_nan=False) + "\n")


def read_record(file: Path, kind: type[Record], version: int, what: str) -> Record:
    try:
        stored = json.loads(file.read_bytes())
        if not isinstance(stored, dict) or not {"format", "job"} <= stored.keys():
            raise InputError("it holds other data.")
        if stored["format"] not in range(1, version):  # Older formats lack only optional fields.
            check_format("results file", stored["format"], version)
        return TypeAdapter(kind).validate_python(stored)
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is no readable {what}: {_cause(error)}") from error


def _cause(error: Exception) -> object:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
    return error.strerror if isinstance(error, OSError) else error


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
