"""Let `data` and `model` name a class of the user's own, whose arguments are then their keys."""

import inspect
import pkgutil
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch import loggers

from sdf_at._core.errors import InputError
from sdf_at.data import ImageData
from sdf_at.experiment.layers import Layer
from sdf_at.training import AdversarialTraining

USUAL_CLASSES: dict[str, type] = {"data": ImageData, "model": AdversarialTraining}
RUN_FOLDER = "RUN_FOLDER"  # As a logger's `save_dir`. That folder is known only as the run starts.

_BASES: dict[str, type] = {"data": LightningDataModule, "model": AdversarialTraining}
_CLASS_PATH = re.compile(r"[A-Za-z_]\w*([.:][A-Za-z_]\w*)*")


def take_class(section: str, layers: Sequence[Layer]) -> tuple[type, list[Layer]]:
    """The section's last class, and the layers with only that class's keys in the section.

    A class takes over the earlier layers' keys only if it derives from the class they were for.
    """
    kind, taken = USUAL_CLASSES[section], list[Layer]()
    for layer in layers:
        path = layer.flat.get(section)
        if isinstance(path, str) and _CLASS_PATH.fullmatch(path):
            before, kind = kind, _imported(section, path)
            if not issubclass(kind, before):
                taken = [_without(section, earlier) for earlier in taken]
        layer = layer.rewritten(partial(_without_class, section))
        taken.append(replace(layer, typed=[one for one in layer.typed if one != (section, {})]))
    return kind, taken


def _without(section: str, layer: Layer) -> Layer:
    kept = {key: value for key, value in layer.settings.items() if key.split(".")[0] != section}
    return replace(layer, settings=kept)


def _without_class(section: str, key: str, value: Any) -> tuple[str, Any]:
    """A class's `init_args` become keys of the section itself."""
    if key not in (section, f"{section}.class_path", f"{section}.init_args"):
        return str(key).replace(f"{section}.init_args.", f"{section}."), value
    if isinstance(value, str) and _CLASS_PATH.fullmatch(value):
        return section, {}
    if not isinstance(value, Mapping):
        return section, value
    own = {name: item for name, item in value.items() if name not in ("class_path", "init_args")}
    nested = value.get("init_args") or {}
    return section, {**own, **nested} if isinstance(nested, Mapping) else nested


def saving_in_run_folder(layer: Layer) -> Layer:
    """A logger that takes a `save_dir`, and is given none, gets the run's folder."""

    def change(key: str, value: Any) -> tuple[str, Any]:
        if key == "trainer" and isinstance(value, Mapping):
            return key, {name: change(f"trainer.{name}", item)[1] for name, item in value.items()}
        return key, _with_save_dir(value) if key in ("trainer.logger", "trainer.logger+") else value

    return layer.rewritten(change)


def _with_save_dir(logger: Any) -> Any:
    if isinstance(logger, list):
        return [_with_save_dir(one) for one in logger]
    described: Any = {"class_path": logger} if isinstance(logger, str) else logger
    try:
        path, given = described["class_path"], described.get("init_args") or {}
        kind = getattr(loggers, path, None) or pkgutil.resolve_name(path)
        if "save_dir" in inspect.signature(kind).parameters:
            return {**described, "init_args": {"save_dir": RUN_FOLDER, **given}}
    except (ImportError, AttributeError, KeyError, TypeError, ValueError):
        pass  # It names no class, and the parser will say whether it should.
    return logger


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
