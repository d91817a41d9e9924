"""Resolve the layers of a run's settings into one config."""

import inspect
import pkgutil
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from sdf_at.cli.config_files import is_resolved, recipes
from sdf_at.cli.layers import FileLayer, joined_flags, keys_and_values, keys_in, rewrite, value_of
from sdf_at.cli.own_classes import USUAL_CLASSES, choose_class, saving_in_run_folder
from sdf_at.cli.setting_errors import check_sections, checking_nulls, explained
from sdf_at.cli.threat_settings import ThreatSettings
from sdf_at.cli.train_parser import build_parser, with_decimals
from sdf_at.training import SHARED_DEFAULTS

_OPTIMIZER = "model.optimizer.init_args"
# An optimiser's arguments that are keys of `model` too, so that each has one place in a config.
_HOMES = {
    "lr": ("model.clean.learning_rate", "model.adversarial.learning_rate"),
    **{name: (f"model.{name}",) for name in SHARED_DEFAULTS},
}


def parser_for(
    files: list[FileLayer], arguments: list[str]
) -> tuple[LightningArgumentParser, list[str]]:
    """The parser for the classes that the settings name, and the flags that are left for it."""
    flags, classes = joined_flags(with_decimals(arguments)), {}
    for section in USUAL_CLASSES:
        classes[section], flags = choose_class(section, files, flags)
    return build_parser(classes), rewrite("trainer.logger", saving_in_run_folder, files, flags)


def resolve(
    parser: LightningArgumentParser, files: list[FileLayer], flags: list[str]
) -> tuple[Namespace, set[str]]:
    """The config, and the keys that the user set, as flags or in files of their own."""
    config = parser.get_defaults()
    for section in USUAL_CLASSES:
        for name in _required_by(config[section].class_path):
            config.pop(f"{section}.{name}", None)
    defaults, threat = config.clone(), ThreatSettings(config)
    for layer in files:
        with explained(parser, layer.source), checking_nulls():
            check_sections(layer.settings, defaults)
            keys = list(keys_in(layer.settings))
            # A later layer may yet give an argument that the user's own class requires.
            parse = partial(parser.parse_object, defaults=False, _skip_required=True)
            config = _applied(partial(parse, layer.settings), config)
            is_recipe = Path(layer.source) in recipes().values() or is_resolved(layer.settings)
            threat.note(config, keys, is_users=not is_recipe)
    with explained(parser, "On the command line"), checking_nulls():
        if config.model.optimizer is None and not any("optimizer" in flag for flag in flags):
            config = parser.parse_args(flags, config)
        else:
            config = _applied(partial(parser.parse_args, flags, defaults=False), config)
            config = _without_copies(parser.parse_args([], config))
        found = keys_and_values(flags)
        keys = [one for _, key, text in found for one in keys_in(value_of(text), key)]
        threat.note(config, keys, is_users=True)
        return threat.apply(config), threat.typed


def _applied(parse: Callable[[Namespace], Namespace], before: Namespace) -> Namespace:
    """Parse one layer. What it tells the optimiser goes to those keys of `model` that it leaves."""
    after, before = parse(before.clone()), before.clone()
    told = {
        name: value
        for name in _HOMES
        if (value := after.get(f"{_OPTIMIZER}.{name}")) is not None
        if value != before.get(f"{_OPTIMIZER}.{name}")
    }
    if not told:
        return after
    for name, value in told.items():
        for home in _HOMES[name]:
            before[home] = value
    after = parse(before)
    for name, value in told.items():
        if name != "lr":
            after[_HOMES[name][0]] = value
        elif value not in (rates := [after[home] for home in _HOMES[name]]):
            message = f"The optimiser's lr of {value} gives way to the phases' rates, {rates}."
            warnings.warn(message, stacklevel=1)
    return after


def _without_copies(config: Namespace) -> Namespace:
    """Leave out of the optimiser's arguments those that the module hands it, where it can."""
    if config.model.optimizer is not None:
        for name in _HOMES.keys() - _required_by(config.model.optimizer.class_path):
            config.pop(f"{_OPTIMIZER}.{name}", None)
    return config


def _required_by(class_path: str) -> set[str]:
    parameters = inspect.signature(pkgutil.resolve_name(class_path)).parameters
    return {name for name, one in parameters.items() if one.default is one.empty}
