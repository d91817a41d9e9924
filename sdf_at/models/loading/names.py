"""Read the name of an architecture, such as `timm:resnet50` or `WideResNet,activation=silu`."""

import pkgutil
import re
from dataclasses import replace
from typing import Any

import yaml

from sdf_at._core.errors import InputError
from sdf_at.models.loading.blueprints import ARCHITECTURES, ZOOS, Blueprint
from sdf_at.models.loading.zoos import pretrained_options

FACTORY = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")

_OUR_MODULE = re.compile(r"^sdf_at\.models[.:]")


def blueprint_from_name(text: str) -> Blueprint:
    """A name, then any arguments after commas. Those are the user's word, and are never guessed.

    >>> blueprint_from_name("PreActResNet18,activated_shortcut=true").args
    {'activated_shortcut': True}
    """
    name, *arguments = (part.strip() for part in re.split(r",(?=\s*\w+\s*=)", text))
    zoo, _, zoo_name = name.partition(":")
    if zoo in ZOOS:
        blueprint = Blueprint(ZOOS[zoo], {"name": zoo_name})
        if zoo == "torchvision":
            blueprint = blueprint.changed(options=pretrained_options(zoo_name))
    elif (kind := ARCHITECTURES.get(_OUR_MODULE.sub("", name))) is not None:
        blueprint = Blueprint(kind)
    elif FACTORY.fullmatch(name):
        try:
            blueprint = Blueprint(pkgutil.resolve_name(name))
        except (ImportError, AttributeError) as error:
            raise InputError(f"{name} cannot be imported: {error}.") from error
        if not callable(blueprint.make):
            raise InputError(f"{name} is not a function or a class.")
    else:
        raise InputError(
            f"the architecture {name!r} is not timm:NAME, torchvision:NAME, robustbench:NAME, "
            f"package.module:factory or one of {', '.join(ARCHITECTURES)}."
        )
    typed = dict(map(_argument, arguments))
    return replace(blueprint.changed(**typed), typed=frozenset(typed))


def _argument(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), yaml.safe_load(value)
    except yaml.YAMLError as error:
        raise InputError(f"the architecture's argument {text!r} cannot be read.") from error
