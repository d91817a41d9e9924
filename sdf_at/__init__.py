"""Adversarial training and robustness evaluation with SuperDeepFool."""

from typing import TYPE_CHECKING

from sdf_at._core.errors import InputError

if TYPE_CHECKING:
    from sdf_at.runs.evaluate import evaluate

__all__ = ["InputError", "__version__", "evaluate"]

__version__ = "0.2.0"


def __getattr__(name: str) -> object:
    # torch takes seconds to import, and `sdf-at --help` does not need it.
    if name == "evaluate":
        from sdf_at.runs.evaluate import evaluate

        return evaluate
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
