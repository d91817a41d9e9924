"""Read the tensors in a file, without running any code that it holds."""

import json
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from safetensors.torch import save
from torch import Tensor

from sdf_at._core.errors import InputError, check_format
from sdf_at._core.files import replacing
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.card import CARD_KEY, CHECKPOINT_FORMAT, Card

_WEIGHT_KEYS = ("state_dict", "model_state_dict", "model", "net", "network", "weights", "last")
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
# Training scripts often store an accuracy as a NumPy number beside the weights.
_SCALAR = np.float64(0).__reduce__()[0]
_NUMPY_NUMBERS: list[Any] = [
    _SCALAR,
    (_SCALAR, "numpy.core.multiarray.scalar"),
    np.dtype,
    *(type(np.dtype(name)) for name in ("float32", "float64", "int32", "int64")),
]


def read_weights(path: Path) -> tuple[dict[str, Tensor], Card | None]:
    """A file's state dict, and its card if it is one of ours."""
    if _is_safetensors(path):
        try:
            with safetensors.safe_open(path, "pt") as file:
                stored = (file.metadata() or {}).get(CARD_KEY)
                weights = file.get_tensors()
        except safetensors.SafetensorError as error:
            raise InputError(f"it seems to be a damaged safetensors file ({error}).") from error
        return weights, Card.from_stored(json.loads(stored)) if stored else None
    content = read_pickled(path)
    if isinstance(content, Mapping) and CARD_KEY in content:
        check_format("checkpoint", content[CARD_KEY].get("format"), CHECKPOINT_FORMAT)
        own = {k: v for k, v in content["state_dict"].items() if k.startswith("model.network.")}
        return own, Card.from_stored(content[CARD_KEY]["model"])
    return _find_state_dict(content), None


def read_pickled(path: Path) -> Any:
    """`torch.load` with `weights_only`, and an error that says what the file is if that fails."""
    try:
        with (
            path.open("rb") as file,
            torch.serialization.safe_globals(_NUMPY_NUMBERS),
            warnings.catch_warnings(action="ignore"),
        ):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling arbitrary bytes raises nearly every kind.
        raise InputError(f"it seems to be {_what_it_seems(path, error)}.") from error


def write_safetensors(model: Classifier, path: Path) -> None:
    """The network's weights under its own key names, with the card in the metadata."""
    weights = {
        key: value.clone(memory_format=torch.contiguous_format)
        for key, value in model.network.state_dict().items()
    }
    with replacing(path) as file:
        file.write(save(weights, {CARD_KEY: json.dumps(model.card.stored())}))


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _is_safetensors(path: Path) -> bool:
    return _start_of(path)[5:9] == b"\0\0\0{"


def _find_state_dict(content: Any) -> dict[str, Tensor]:
    if not isinstance(content, Mapping):
        raise InputError(f"it holds a {type(content).__name__}, not a state dict.")
    if content and all(isinstance(value, Tensor) for value in content.values()):
        return dict(content)
    for key in _WEIGHT_KEYS:
        if isinstance(content.get(key), Mapping):
            return _find_state_dict(content[key])
    raise InputError(f"it holds no state dict, only the keys {list(content)[:10]}.")


def _what_it_seems(path: Path, error: Exception) -> str:
    start = _start_of(path)
    if not start:
        return "an empty file"
    if _is_safetensors(path):
        return "a safetensors file, which holds weights only"
    for signature, kind in _SIGNATURES.items():
        if start.lstrip().lower().startswith(signature.lower()):
            return kind
    if start.startswith(b"PK"):
        if not zipfile.is_zipfile(path):
            return "a checkpoint or zip archive that was cut short"
        with zipfile.ZipFile(path) as archive:
            names = {Path(name).name for name in archive.namelist()}
        if "constants.pkl" in names:
            return "a TorchScript program; load it in a package.module:factory function"
        if "data.pkl" not in names:
            return "a zip or npz archive, not a checkpoint"
    if start.startswith((b"PK", b"\x80")) and isinstance(error, pickle.UnpicklingError):
        return (
            "a pickle of Python objects, which could run code if loaded. If you trust it, load "
            "it yourself and save only its state_dict()"
        )
    is_text = start.decode(errors="replace").translate({9: " ", 10: " ", 13: " "}).isprintable()
    return "a text file, not a checkpoint" if is_text else "damaged, or no checkpoint at all"
