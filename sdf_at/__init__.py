"""Adversarial training and robustness evaluation with SuperDeepFool."""

import importlib
from typing import TYPE_CHECKING

from sdf_at._core.errors import InputError
from sdf_at._core.version import __version__

if TYPE_CHECKING:
    from sdf_at._core.threat import ThreatModel
    from sdf_at.runs.evaluate import evaluate

__all__ = ["InputError", "ThreatModel", "__version__", "evaluate"]
# torch takes seconds to import, and `sdf-at --help` does not need it.
_IMPORTED_ON_USE = {"ThreatModel": "sdf_at._core.threat", "evaluate": "sdf_at.runs.evaluate"}


def __getattr__(name: str) -> object:
    if name in _IMPORTED_ON_USE:
        return getattr(importlib.import_module(_IMPORTED_ON_USE[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
