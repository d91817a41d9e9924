"""Keep a run's checkpoints readable without running code, whatever a user's parts put in them."""

import os
import warnings
from collections import Counter, OrderedDict
from typing import Any

import numpy as np
import torch

_SCALARS = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device)
_NUMPY_NUMBERS = (np.float32, np.float64, np.int32, np.int64)
_ARGUMENTS = ("hyper_parameters", "datamodule_hyper_parameters")
_INDISPENSABLE = ("state_dict", "optimizer_states")


def without_objects(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What `save_hyperparameters` kept is in the config too, so only a loss of state is told."""
    kept = dict(checkpoint)
    for key in kept.keys() & _ARGUMENTS:
        values = {
            k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in kept[key].items()
        }
        kept[key] = {name: value for name, value in values.items() if not _object_in(value)}
    if "callbacks" in kept:
        kept["callbacks"] = _plain_entries(kept["callbacks"])
    kept = _plain_entries(kept)
    if "lr_schedulers" in checkpoint:
        kept.setdefault("lr_schedulers", [])  # Lightning does not resume without the key.
    return kept


def _plain_entries(entries: dict[str, Any]) -> dict[str, Any]:
    plain = {}
    for name, state in entries.items():
        if name not in _INDISPENSABLE and (kind := _object_in(state)):
            warnings.warn(
                f"The state of {name} holds a {kind}, so it is left out of checkpoints and will "
                "not survive a resume. Keep it to tensors, numbers, text, lists and dicts.",
                stacklevel=1,
            )
        else:
            plain[name] = state
    return plain


def _object_in(value: Any) -> str | None:
    """The name of a type in `value` that `torch.load` refuses with `weights_only`."""
    if type(value) in (dict, OrderedDict, Counter):
        value = list(value.items())
    if type(value) in (list, tuple, set, torch.Size):
        return next(filter(None, map(_object_in, value)), None)
    is_plain = type(value) in (*_SCALARS, *_NUMPY_NUMBERS) or isinstance(value, torch.Tensor)
    return None if is_plain else type(value).__name__
