"""Describe what a program can rely on, through nothing but the public interface itself."""

import argparse
import contextlib
import csv
import dataclasses
import importlib
import inspect
import io
import json
import re
from unittest import mock

import yaml

from sdf_at.cli import main


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        assert main([str(argument) for argument in arguments]) == 0
    return text.getvalue()


def public_names(root):
    """Each name in the reference's table, with its arguments and its members' arguments."""
    reference = (root / "docs" / "reference.md").read_text(encoding="utf-8")
    found = {}
    for path, cell in re.findall(r"(?m)^\| `(sdf_at[\w.]*)` \| (.*) \|$", reference):
        module = importlib.import_module(path)
        for name in re.findall(r"(?<!a )`(\w+)`", cell):  # Not "a `ValueError`".
            found[f"{path}.{name}"] = _describe(getattr(module, name))
    return found


def _describe(thing):
    if not inspect.isclass(thing):
        return {"arguments": _arguments(thing)}
    ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("sdf_at")]
    # Only a base class that users subclass promises its methods; elsewhere they are Lightning's.
    members = {
        name: _arguments(member) if inspect.isfunction(member) else {}
        for kind in reversed(ours)
        for name, member in vars(kind).items()
        if not name.startswith("_") and (isinstance(member, property) or inspect.isabstract(thing))
    }
    if dataclasses.is_dataclass(thing):
        members |= {field.name: {} for field in dataclasses.fields(thing)}
    arguments = {} if issubclass(thing, Exception) else _arguments(thing)
    return {"arguments": arguments, "members": members}


def _arguments(function):
    described = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        described[name] = {"required": argument.default is argument.empty}
        if argument.kind is not argument.KEYWORD_ONLY:
            described[name]["position"] = position
        if argument.default is not argument.empty:
            described[name]["default"] = _plain(argument.default)
    return described


def _plain(value):
    value = dataclasses.asdict(value) if dataclasses.is_dataclass(value) else value
    return json.loads(json.dumps(value, default=str))


def flags():
    """Each command's flags, with the values that each offers."""
    commands = re.findall(r"(?m)^  (\w+)  ", printed("--help").partition("commands:")[2])
    return {command: _flags_of(command) for command in commands}


def _flags_of(command):
    found, build = {}, argparse.Action.__init__

    def note(action, *arguments, **options):
        build(action, *arguments, **options)
        for flag in action.option_strings:
            found[flag] = dict.fromkeys(action.choices or (), True)

    with mock.patch.object(argparse.Action, "__init__", note):
        printed(command, "--print_config" if command == "train" else "--help")
    return found


def resolved(config, *flags):
    return yaml.safe_load(printed("train", "--config", config, *flags, "--print_config"))


def columns(path):
    with path.open(encoding="utf-8", newline="") as file:
        return dict.fromkeys(next(csv.reader(file)), True)


def keys_of(value):
    """The keys of a JSON value at every depth, with the rows of a list merged."""
    if isinstance(value, list):
        return {key: keys for row in value for key, keys in keys_of(row).items()}
    if isinstance(value, dict):
        return {key: {} if key == "broken_by" else keys_of(item) for key, item in value.items()}
    return {}


def lost(pinned, current, path=""):
    """What `pinned` has that `current` lacks or has changed. `current` may have more."""
    if not (isinstance(pinned, dict) and isinstance(current, dict)):
        relaxed = path.endswith("/required") and current is False
        return [] if pinned == current or relaxed else [f"{path} was {pinned!r}, is {current!r}"]
    losses = [f"{path}/{key} is gone" for key in pinned if key not in current]
    if path.endswith("/arguments"):
        added = [key for key in current if key not in pinned and current[key]["required"]]
        losses += [f"{path}/{key} is new and required" for key in added]
    for key in (key for key in pinned if key in current):
        losses += lost(pinned[key], current[key], f"{path}/{key}")
    return losses
