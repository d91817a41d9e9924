"""Turn a config's plain values into the objects that they describe."""

from collections.abc import Mapping
from copy import deepcopy  # The parser writes into the lists that it is given.
from typing import Any, TypeVar

from jsonargparse import ArgumentParser

from sdf_at.experiment.config_errors import explained

Section = Mapping[str, Any]  # A class's arguments, as plain values.
Built = TypeVar("Built")


def build(kind: type[Built], section: Section, **objects: Any) -> Built:
    """`kind`, with the objects that a section describes and those that are given here."""
    described = {name: value for name, value in section.items() if name not in objects}
    return kind(**built_arguments(kind, described), **objects)


def built_arguments(kind: type, section: Section) -> dict[str, Any]:
    """Those arguments of `kind`, with an object for each class that they name."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "own", instantiate=False, fail_untyped=False)
    with explained(parser, "In the settings"):
        given = {"own": deepcopy(dict(section))}
        parsed = parser.parse_object(given, defaults=False, _skip_required=True)
        built = parser.instantiate(parsed)
    return {name: built.own[name] for name in section}


def build_setting(key: str, kind: Any, described: Any) -> Any:
    """What one setting describes with `class_path` and `init_args`."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{key}", type=kind)
    with explained(parser, "In the settings"):
        return parser.instantiate(parser.parse_object({key: deepcopy(described)}))[key]
