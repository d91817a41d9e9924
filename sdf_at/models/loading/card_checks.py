"""From a card to a blueprint that runs no stranger's code, reads no file and fetches nothing."""

import os
import re
import reprlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at.models.loading.allowance import Allowance, OverAllowanceError
from sdf_at.models.loading.blueprints import ARCHITECTURES, ZOOS, Blueprint
from sdf_at.models.loading.card import Card, is_valid
from sdf_at.models.loading.class_paths import (
    NeedsTrustError,
    import_class,
    is_from_a_layer_library,
    own_source,
)
from sdf_at.models.loading.hugging_face import HuggingFace
from sdf_at.models.loading.inference import recognise
from sdf_at.models.loading.state_dicts import Placement, Weights, place
from sdf_at.models.loading.zoos import WEIGHT_SOURCES, Timm

MAX_IMAGE_SIZE = 2048
MAX_ARGUMENT_VALUES = 10_000
# A library's constructor may loop over any of its numbers before it makes a single tensor.
MAX_SUM_OF_SIZES = 20_000
MAX_ENLARGEMENTS = {"padding": 64, "output_size": 64, "size": 512, "scale_factor": 8}

_RAN = "The file names the class {path}, so its code in {source} was run."
_CLASSES = ("classes", "num_classes")
_OURS = {kind.__name__: kind for kind in (*ARCHITECTURES.values(), *ZOOS.values())}
_ADDRESS = re.compile(r"://|hf[-_]hub:|local-dir:", re.IGNORECASE)
_PLAIN_NAME = re.compile(r"[\w.-]+")


def check_image_size(card: Card) -> None:
    if card.image_size is not None and card.image_size > MAX_IMAGE_SIZE:
        raise InputError(
            f"its card's image_size is {card.image_size}, above the limit of {MAX_IMAGE_SIZE}. If "
            "the model really takes such images, add --trust_card."
        )


def build_from_card(
    architecture: Mapping[str, Any], weights: Weights, trusted: bool
) -> tuple[Blueprint, nn.Module, Placement, list[str]]:
    """The network that the weights fit, and a sentence if it called on the user's own code."""
    path, args = architecture["class_path"], dict(architecture.get("init_args", {}))
    ours = _OURS.get(re.split("[.:]", path)[-1]) if path.startswith("sdf_at.") else None
    source = None if ours or trusted else own_source(path)
    notes = [_RAN.format(path=path, source=source)] if source else []
    try:
        kind = ours or import_class(path, trusted=trusted)
        is_users = ours is None and not is_from_a_layer_library(kind)
        if trusted and is_users:
            file = getattr(sys.modules.get(kind.__module__), "__file__", "this program")
            notes = [_RAN.format(path=path, source=file)]
        blueprint = Blueprint(kind, args, describes=True)
        if not trusted:
            blueprint = _restricted(blueprint, weights, is_users)
        network = blueprint.build()
        if not (trusted or is_users):
            _check_keeps_images_small(network)
        return blueprint, network, _fitted(network, weights), notes
    except InputError as error:
        is_large = isinstance(error, OverAllowanceError)
        cause = NeedsTrustError(f"by its card, {error}") if is_large else error
        raise InputError(" ".join([str(cause), *notes])) from error


def _check_keeps_images_small(network: nn.Module) -> None:
    """Some arguments cost no weights, and yet make every pass as large as they like."""
    for layer in network.modules():
        limits = MAX_ENLARGEMENTS | ({"stride": 8} if getattr(layer, "transposed", False) else {})
        for name, value in _values({name: vars(layer).get(name) for name in limits}):
            if isinstance(value, int | float) and value > limits[name]:
                raise NeedsTrustError(
                    f"its card sets a layer's {name} to {value}, above the limit of {limits[name]}"
                )


def _fitted(network: nn.Module, weights: Weights) -> Placement:
    if not (placement := place(network, weights)[0]).fits:
        raise InputError(placement.misfit(network))
    return placement


def _restricted(blueprint: Blueprint, weights: Weights, is_users: bool) -> Blueprint:
    if issubclass(blueprint.make, Timm):  # type: ignore[arg-type]
        blueprint = _plain_timm(blueprint)
    if blueprint.make is HuggingFace:
        _check_describes_itself(blueprint.args)
    if blueprint.is_ours:
        _check_sizes_agree(blueprint, weights)
    else:
        _check_names_no_source(blueprint.args, by_key=not is_users)
    if is_users and _fits_without_values(blueprint, weights):
        return blueprint  # Their class may build a large network only to keep a part.
    values = (value for key, value in _values(blueprint.args) if key not in _CLASSES)
    sizes = (min(abs(value), sys.maxsize) for value in values if isinstance(value, int | float))
    if not (blueprint.is_ours or is_users) and not sum(sizes) <= MAX_SUM_OF_SIZES:
        raise NeedsTrustError(f"its card's sizes add up to over {MAX_SUM_OF_SIZES:,}, the limit")
    return replace(blueprint, limit=weights)


def _values(args: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Every value, however deeply nested, with the nearest key above it."""
    pending = list(args.items())
    for _ in range(MAX_ARGUMENT_VALUES):
        if not pending:
            return
        yield (item := pending.pop())
        key, value = item
        if isinstance(value, Mapping):
            pending += value.items()
        elif isinstance(value, list | tuple):
            pending += [(key, part) for part in value]
    raise NeedsTrustError(f"its card has over {MAX_ARGUMENT_VALUES:,} arguments, the limit")


def _plain_timm(blueprint: Blueprint) -> Blueprint:
    """The file has the weights, so `pretrained` would only fetch some to be overwritten."""
    name, options = blueprint.args.get("name"), blueprint.args.get("options")
    if isinstance(name, str) and not _PLAIN_NAME.fullmatch(name):
        raise NeedsTrustError(f"its card has timm fetch the model {reprlib.repr(name)}")
    if not isinstance(options, Mapping):
        return blueprint
    return blueprint.changed(options={k: v for k, v in options.items() if k != "pretrained"})


def _check_describes_itself(args: Mapping[str, Any]) -> None:
    if not all(isinstance(args.get(name), Mapping) for name in ("config", "processor")):
        raise NeedsTrustError(f"its card has transformers fetch {reprlib.repr(args.get('name'))}")
    if is_valid("image_size", side := args["processor"].get("image_size")):
        check_image_size(Card(image_size=side))


def _check_names_no_source(args: Mapping[str, Any], *, by_key: bool) -> None:
    """A library's arguments are known by their keys; a user's only by what they hold."""
    for key, value in _values(args):
        is_set = value is not None and value is not False and value != ""
        by_its_key = by_key and key in (*WEIGHT_SOURCES, "weights") and is_set
        by_its_text = isinstance(value, str) and (
            _ADDRESS.search(value) or (not by_key and _names_a_file(value))
        )
        if by_its_key or by_its_text:
            raise NeedsTrustError(
                f"its card sets {key} to {reprlib.repr(value)}, which would read or download "
                "another file, and that could run code"
            )


def _names_a_file(text: str) -> bool:
    # Unlike pathlib's, these functions take any text without raising.
    path = os.path.expanduser(text.replace("\0", ""))  # noqa: PTH111
    return os.path.isfile(path) or (os.sep in text[1:] and os.path.exists(path))  # noqa: PTH110, PTH113


def _check_sizes_agree(blueprint: Blueprint, weights: Weights) -> None:
    for found, _ in recognise(weights)[:1]:
        for name in ("depth", "width", "classes", "channels"):
            said, shown = blueprint.args.get(name), found.args.get(name)
            if isinstance(said, int) and shown is not None and said != shown:
                raise InputError(
                    f"its card says {name} {reprlib.repr(said)}, but its weights have {shown}."
                )


def _fits_without_values(blueprint: Blueprint, weights: Weights) -> bool:
    try:
        with torch.device("meta"), Allowance(weights, values=False):
            outline = blueprint.build()
    except OverAllowanceError:
        raise
    except InputError:  # Not every constructor works on the meta device.
        return False
    return _fitted(outline, weights).fits
