"""The `sdf-at` command."""

from sdf_at.cli.commands import main

__all__ = ["main"]
