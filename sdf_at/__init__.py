"""Adversarial training and robustness evaluation with SuperDeepFool."""

from sdf_at._core.errors import InputError

__all__ = ["InputError", "__version__"]

__version__ = "0.2.0"
