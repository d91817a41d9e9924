"""Keep whatever an adversary or an objective has learnt in the checkpoint."""

import warnings
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.apply_func import move_data_to_device
from torch import Tensor, nn

_SCALARS = (type(None), bool, int, float, str)
_NOT_STATE = {"context", "given_arguments", *vars(nn.Module())}


class MethodState:
    """The state of one `part`: its own `state_dict`, or else its attributes.

    An attribute that still has the plain value that it began with is a setting, and is left out,
    so that a resume can change it. An objective's buffers and weights are the module's anyway.
    """

    def __init__(self, part: Any) -> None:
        self._part, self._at_start = part, dict(vars(part))
        self._saves_itself = hasattr(part, "state_dict") and not isinstance(part, nn.Module)

    def save(self) -> dict[str, tuple[str, Any]]:
        """For each attribute, how it is kept and its value."""
        if self._saves_itself:
            return {"": _kept(self._part.state_dict(), "state_dict()")}
        return {
            name: _kept(value, f"{type(self._part).__name__}.{name}")
            for name, value in vars(self._part).items()
            if name not in _NOT_STATE and not self._is_setting(name, value)
        }

    def load(self, state: dict[str, tuple[str, Any]], device: torch.device) -> None:
        for name, (kind, value) in state.items():
            value = move_data_to_device(value, device) if kind == "on device" else value
            if kind == "lost":
                continue
            if not name:
                self._part.load_state_dict(value)
            elif kind == "state_dict":
                getattr(self._part, name).load_state_dict(value)
            elif kind == "generator":
                getattr(self._part, name).set_state(value)
            else:
                setattr(self._part, name, value.numpy() if kind == "array" else value)

    def _is_setting(self, name: str, value: Any) -> bool:
        before = self._at_start.get(name, self)
        if isinstance(value, _SCALARS):
            return type(before) is type(value) and before == value
        can_change = isinstance(value, Tensor | np.ndarray | list | dict | set | torch.Generator)
        is_given = any(value is one for one in getattr(self._part, "given_arguments", {}).values())
        return before is value and not hasattr(value, "state_dict") and (is_given or not can_change)


def _kept(value: Any, name: str) -> tuple[str, Any]:
    if isinstance(value, torch.Generator):
        return "generator", value.get_state()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return "array", torch.tensor(value)
    if hasattr(value, "state_dict"):
        return "state_dict", value.state_dict()
    leaves = _leaves(value)
    if odd := [leaf for leaf in leaves if not (type(leaf) in _SCALARS or isinstance(leaf, Tensor))]:
        warnings.warn(
            f"{name} holds a {type(odd[0]).__name__}, so it will not survive a resume. Keep it to "
            "tensors, numbers, text, lists and dicts, or write state_dict and load_state_dict.",
            stacklevel=1,
        )
        return "lost", None
    is_on_device = any(isinstance(leaf, Tensor) and not leaf.is_cpu for leaf in leaves)
    return "on device" if is_on_device else "plain", value


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, dict) and type(value).__name__ in ("dict", "OrderedDict"):
        value = list(value.items())
    if type(value) in (list, tuple, set):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value]
