"""Let `data` and `model` name a class of the user's own, and keep their keys flat."""

import inspect
import json
import pkgutil
import re
import warnings
from pathlib import Path
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch import loggers

from sdf_at._core.errors import InputError
from sdf_at.cli.config_files import read_layers, recipes
from sdf_at.cli.layers import FileLayer, keys_and_values, value_of
from sdf_at.data import ImageData
from sdf_at.runs.train import RUN_FOLDER
from sdf_at.training import AdversarialTraining

USUAL_CLASSES: dict[str, type] = {"data": ImageData, "model": AdversarialTraining}
_BASES: dict[str, type] = {"data": LightningDataModule, "model": AdversarialTraining}
_CLASS_PATH = re.compile(r"[A-Za-z_]\w*([.:][A-Za-z_]\w*)*")


def path_of(kind: type) -> str:
    is_ours = kind in USUAL_CLASSES.values()
    module = kind.__module__.rpartition(".")[0] if is_ours else kind.__module__
    return f"{module}.{kind.__qualname__}"


def choose_class(section: str, files: list[FileLayer], flags: list[str]) -> tuple[type, list[str]]:
    """The section's last class, and the flags without it. The files lose their mentions of it too.

    A class takes over the earlier files' keys only if it derives from the class they were for.
    """
    kind = USUAL_CLASSES[section]

    def change_to(path: str | None, earlier: list[FileLayer]) -> type:
        new = kind if path is None else _imported(section, path)
        for layer in [] if issubclass(new, kind) else earlier:
            if layer.settings.pop(section, None) and Path(layer.source) not in recipes().values():
                message = f"The {section} keys of {layer.source} are not passed to {path}."
                warnings.warn(message, stacklevel=1)
        return new

    for index, layer in enumerate(files):
        if section in layer.settings:
            path, layer.settings[section] = _class_and_keys(layer.settings[section])
            kind = change_to(path, files[:index])
    kept = []
    for flag, key, text in keys_and_values(flags):
        if key in (section, f"{section}.class_path", f"{section}.init_args"):
            is_file = Path(text).is_file()
            value = read_layers(text)[-1][1] if is_file else value_of(text)
            path, keys = _class_and_keys(value)
            kind = change_to(path, files)
            kept += [f"--{section}={json.dumps(keys)}"] if keys else []
        else:
            kept.append(re.sub(rf"^--{section}\.init_args\.", f"--{section}.", flag))
    return kind, kept


def _class_and_keys(value: Any) -> tuple[str | None, Any]:
    if isinstance(value, str) and _CLASS_PATH.fullmatch(value):
        return value, {}
    if not isinstance(value, dict):
        return None, value
    keys = dict(value)
    path, nested = keys.pop("class_path", None), keys.pop("init_args", None) or {}
    return path and str(path), {**keys, **nested} if isinstance(nested, dict) else nested


def _imported(section: str, path: str) -> type:
    usual, base = USUAL_CLASSES[section], _BASES[section]
    try:
        kind = usual if path == usual.__name__ else pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{section} is a section, or names a class as module.Class; {path} cannot be imported "
            f"({error}). To set one of its keys, write --{section}.KEY VALUE."
        ) from error
    if not (inspect.isclass(kind) and issubclass(kind, base)):
        raise InputError(f"{section}: {path} is not a subclass of {base.__name__}.")
    return kind


def saving_in_run_folder(logger: Any) -> Any:
    """A logger's setting, with the run's folder as its `save_dir` if it takes one and has none."""
    if isinstance(logger, list):
        return [saving_in_run_folder(one) for one in logger]
    described: Any = {"class_path": logger} if isinstance(logger, str) else logger
    try:
        path, given = described["class_path"], described.get("init_args") or {}
        kind = getattr(loggers, path, None) or pkgutil.resolve_name(path)
        if "save_dir" in inspect.signature(kind).parameters:
            return {**described, "init_args": {"save_dir": RUN_FOLDER, **given}}
    except (ImportError, AttributeError, KeyError, TypeError, ValueError):
        pass  # It names no class, and the parser will say whether it should.
    return logger
