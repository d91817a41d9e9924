"""Read the tensors in a file, without running any code that it holds."""

import json
import pickle
import re
import reprlib
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from safetensors.torch import save

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import BEST, CONFIG, LAST, LAST_GOOD
from sdf_at._core.files import replacing
from sdf_at.migrations import migrate_checkpoint
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.card import CARD_KEY, Card
from sdf_at.models.loading.checkpoint_contents import TrainerSettings, find_sets
from sdf_at.models.loading.inert_pickles import read_inertly
from sdf_at.models.loading.state_dicts import Weights

MAX_HEADER_BYTES = 5_000_000
MAX_EXPANSION = 4

_SPARE_BYTES = 16_000_000
_OWN_PREFIX = "model.network."
_SIGNATURES = {
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"PAR1": "a parquet table",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
    b"<!doctype": "a web page, as a failed download leaves",
    b"<html": "a web page, as a failed download leaves",
}
_IN_A_FACTORY = "If you trust it, name a package.module:factory function that returns"
_EXPORTED = f"a torch.export program. {_IN_A_FACTORY} torch.export.load(FILE).module()"
# By the name of a file that only such an archive holds.
_ARCHIVES = {
    "constants.pkl": f"a TorchScript program. {_IN_A_FACTORY} torch.jit.load(FILE)",
    "archive_format": _EXPORTED,
    "serialized_exported_program.json": _EXPORTED,
    "model.weights.h5": "a Keras model; convert it to PyTorch first",
}
_SUFFIXES = {".onnx": "an ONNX", ".tflite": "a TensorFlow Lite", ".pb": "a TensorFlow"}
# Training scripts often store an accuracy as a NumPy number beside the weights.
_SCALAR = np.float64(0).__reduce__()[0]
_NUMPY_NUMBERS: list[Any] = [
    _SCALAR,
    (_SCALAR, "numpy.core.multiarray.scalar"),
    np.dtype,
    *(type(np.dtype(name)) for name in ("float32", "float64", "int32", "int64")),
]


@dataclass(frozen=True)
class ModelFile:
    """`sets` are its state dicts by name, and `card` is None unless the file is one of ours.

    `result` names the checkpoint that a run went back to, if it collapsed in this one.
    `classes_in_config` are those that the run's config.yaml beside it names.
    """

    sets: dict[str, Weights]
    card: Card | None = None
    result: str | None = None
    settings: TrainerSettings = field(default_factory=TrainerSettings)
    classes_in_config: Sequence[str] = ()


def read_result_of_run(folder: Path) -> ModelFile:
    """Its last weights or, after a collapse, those that it went back to."""
    if not (folder / LAST).is_file():
        raise InputError(f"it is a folder with no {LAST}. Name a checkpoint file.")
    try:
        file = read_model_file(folder / LAST)
        if file.result in (BEST, LAST_GOOD) and (folder / file.result).is_file():
            return read_model_file(folder / file.result)
    except InputError as error:
        if (good := newest_good_checkpoint(folder)) and good.name != LAST:
            raise InputError(f"{error} The newest good checkpoint is {good}.") from error
        raise
    return file


def read_model_file(path: Path) -> ModelFile:
    file = _read_safetensors(path) if _is_safetensors(path) else _read_saved_by_torch(path)
    config = path.with_name(CONFIG)
    text = config.read_text(encoding="utf-8", errors="replace") if config.is_file() else ""
    return replace(file, classes_in_config=re.findall(r"class_path: ([\w.]+)", text))


def _read_saved_by_torch(path: Path) -> ModelFile:
    content = read_checkpoint(path)
    if not (sets := find_sets(content)):
        raise InputError(f"it holds no state dict, only {reprlib.repr(content)}.")
    _check_are_really_stored(sets, path)
    if not (isinstance(content, Mapping) and CARD_KEY in content):
        return ModelFile(sets, settings=TrainerSettings.found_in(content))
    own = content[CARD_KEY]
    if not (isinstance(own, Mapping) and isinstance(own.get("format"), int)):
        raise InputError(f"its {CARD_KEY} entry is not a mapping with a format number.")
    try:
        own = migrate_checkpoint(dict(content))[CARD_KEY]
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(f"its {CARD_KEY} entry or its callbacks' states are damaged.") from error
    weights = {k: v for k, v in sets.get("state_dict", {}).items() if k.startswith(_OWN_PREFIX)}
    return ModelFile({"state_dict": weights}, Card.from_stored(own.get("model")), own.get("result"))


def read_checkpoint(path: Path) -> Any:
    """Anyone's checkpoint. Python objects beside its weights are read inertly."""
    try:
        return read_pickled(path)
    except InputError as refusal:
        if isinstance(refusal.__cause__, pickle.UnpicklingError):
            with suppress(Exception):  # Unpickling arbitrary bytes raises nearly every kind.
                if find_sets(content := read_inertly(path)):
                    return content
        raise


def read_pickled(path: Path) -> Any:
    """`torch.load` with `weights_only`, and an error that says what the file is if that fails."""
    _check_unpacked_size(path)
    _check_sums(path)
    try:
        with (
            path.open("rb") as file,
            torch.serialization.safe_globals(_NUMPY_NUMBERS),
            warnings.catch_warnings(action="ignore"),
        ):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling arbitrary bytes raises nearly every kind.
        raise InputError(f"it seems to be {_what_it_seems(path, error)}.") from error


def newest_good_checkpoint(folder: Path) -> Path | None:
    for path in sorted(folder.glob("*.ckpt"), key=lambda one: -one.stat().st_mtime):
        with suppress(InputError):
            read_pickled(path)
            return path
    return None


def write_safetensors(model: Classifier, path: Path, with_scores: bool = False) -> None:
    """The network's weights under its own key names, with the card in the metadata."""
    weights = {
        key: value.clone(memory_format=torch.contiguous_format)
        for key, value in model.network.state_dict().items()
    }
    with replacing(path) as file:
        file.write(save(weights, {CARD_KEY: json.dumps(model.card.stored(with_scores))}))


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _is_safetensors(path: Path) -> bool:
    return _start_of(path)[5:9] == b"\0\0\0{"


def _read_safetensors(path: Path) -> ModelFile:
    """The library checks every tensor's shape and place against the file's length."""
    if (length := int.from_bytes(_start_of(path)[:8], "little")) > MAX_HEADER_BYTES:
        raise InputError(
            f"its safetensors header claims {length:,} bytes, and the limit is "
            f"{MAX_HEADER_BYTES:,}."
        )
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(CARD_KEY)
            card = None if text is None else Card.from_json(text)
            return ModelFile({"": file.get_tensors()}, card)
    except (safetensors.SafetensorError, RuntimeError, TypeError) as error:
        raise InputError(f"it seems to be a damaged safetensors file ({error}).") from error


def _most_bytes(path: Path) -> int:
    return MAX_EXPANSION * path.stat().st_size + _SPARE_BYTES


def _members(path: Path) -> list[zipfile.ZipInfo]:
    """Empty for what is no zip archive, or a damaged one."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return []


def _check_unpacked_size(path: Path) -> None:
    if (unpacked := sum(member.file_size for member in _members(path))) > _most_bytes(path):
        raise InputError(
            f"it would unpack to {unpacked:,} bytes, over {MAX_EXPANSION} times its size, which "
            "is the limit. torch.save does not compress."
        )


def _check_sums(path: Path) -> None:
    """`torch.load` does not. A sum of 0 is one that `torch.save` was told not to work out."""
    if any(member.CRC for member in _members(path)):
        with zipfile.ZipFile(path) as archive, suppress(zlib.error, NotImplementedError):
            if archive.testzip() is not None:
                raise InputError("it is damaged: its content fails its checksum.")


def _check_are_really_stored(sets: dict[str, Weights], path: Path) -> None:
    """A view can repeat one stored number any number of times."""
    for weights in sets.values():
        dense = (value for value in weights.values() if value.layout == torch.strided)
        if (claimed := sum(value.numel() for value in dense)) > _most_bytes(path):
            raise InputError(f"its tensors claim {claimed:,} values, far more than it stores.")


def _what_it_seems(path: Path, error: Exception) -> str:
    start = _start_of(path)
    if not start:
        return "an empty file"
    if _is_safetensors(path):
        return "a safetensors file, which holds weights only"
    for signature, kind in _SIGNATURES.items():
        if start.lstrip().lower().startswith(signature.lower()):
            return kind
    if start[257:262] == b"ustar":
        return (
            "a tar archive. Unpack it; or, if it is a checkpoint in PyTorch's first format and you "
            "trust it, run torch.save(torch.load(FILE, weights_only=False), NEW_FILE)"
        )
    if start.startswith(b"PK"):
        if not (names := {Path(member.filename).name for member in _members(path)}):
            return "a checkpoint or zip archive that was cut short"
        if marks := [name for name in _ARCHIVES if name in names]:
            return _ARCHIVES[marks[0]]
        if "data.pkl" not in names:
            return "a zip or npz archive, not a checkpoint"
    if start.startswith((b"PK", b"\x80")) and isinstance(error, pickle.UnpicklingError):
        return (
            "a pickle of Python objects, which could run code if loaded. If you trust it, load it "
            "yourself and save only its state_dict()"
        )
    if path.suffix.lower() in _SUFFIXES:
        return f"{_SUFFIXES[path.suffix.lower()]} model; convert it to PyTorch first"
    is_text = start.decode(errors="replace").translate({9: " ", 10: " ", 13: " "}).isprintable()
    return "a text file, not a checkpoint" if is_text else "damaged, or no checkpoint at all"
