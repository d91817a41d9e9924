"""The `sdf-at` command."""

from sdf_at.cli.commands import main
from sdf_at.cli.config_files import read_layers as read_layers
from sdf_at.cli.train import resolve_config as resolve_config
from sdf_at.cli.train_parser import build_parser as build_parser

__all__ = ["main"]
