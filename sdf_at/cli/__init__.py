"""The `sdf-at` command."""

from sdf_at.cli._main import main

__all__ = ["main"]
