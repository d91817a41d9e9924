"""The loggers that a user adds with `trainer.logger`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.loggers import Logger

from sdf_at._core.errors import InputError

RUN_FOLDER = "RUN_FOLDER"  # As a logger's `save_dir`. That folder is known only as the run starts.


@dataclass
class OwnLoggers:
    """`described` is the setting, and `instantiate` turns such a setting into loggers."""

    described: Any
    instantiate: Callable[[Any], Any]

    def __post_init__(self) -> None:
        self._loggers = self._build(Path())  # Now, so that a bad one is refused before the run.

    def in_folder(self, folder: Path) -> list[Logger]:
        return self._build(folder) if any(map(_wants_folder, self._entries())) else self._loggers

    def _entries(self) -> list[Namespace]:
        entries = self.described if isinstance(self.described, list) else [self.described]
        return [entry.clone() for entry in entries if isinstance(entry, Namespace)]

    def _build(self, folder: Path) -> list[Logger]:
        entries = self._entries()
        for entry in filter(_wants_folder, entries):
            entry.init_args.save_dir = str(folder)
            is_numbered = entry.class_path.endswith("TensorBoardLogger")
            if is_numbered and entry.init_args.version is None:
                entry.init_args.version = 0  # So a resumed run continues its curves.
        try:
            return list(self.instantiate(entries)) if entries else []
        except ImportError as error:
            raise InputError(f"trainer.logger: {' '.join(str(error).split())[:300]}") from error


def _wants_folder(entry: Namespace) -> bool:
    return entry.get("init_args.save_dir") == RUN_FOLDER
