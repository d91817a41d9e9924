"""From a card to a network that runs no stranger's code, reads no file and fetches nothing.

Our classes and those that are imported already build, with plain options that name no file or
address, under the limit on allocation. All else needs the user's trust.
"""

import os
import pkgutil
import re
import reprlib
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from sdf_at._core.code_fingerprint import is_users
from sdf_at._core.errors import InputError
from sdf_at.models.loading.blueprints import ARCHITECTURES, UNSHOWN, ZOOS, Blueprint
from sdf_at.models.loading.card import Architecture, Card
from sdf_at.models.loading.class_paths import NeedsTrustError, imported_already
from sdf_at.models.loading.hugging_face import HuggingFace
from sdf_at.models.loading.inference import recognise
from sdf_at.models.loading.state_dicts import Weights
from sdf_at.models.loading.zoos import WEIGHT_SOURCES, Timm

MAX_IMAGE_SIZE = 2048
MAX_ARGUMENT_VALUES = 10_000
# A library's constructor may loop over any of its numbers before it makes a single tensor.
MAX_SUM_OF_SIZES = 20_000
MAX_ENLARGEMENTS = {"padding": 64, "output_size": 64, "size": 512, "scale_factor": 8}

_OURS = {kind.__name__: kind for kind in (*ARCHITECTURES.values(), *ZOOS.values())}
_ADDRESS = re.compile(r"://|hf[-_]hub:|local-dir:", re.IGNORECASE)


def check_image_size(card: Card) -> None:
    if (card.image_size or 0) > MAX_IMAGE_SIZE:
        raise NeedsTrustError(
            f"its card's image_size is {card.image_size}, above the limit of {MAX_IMAGE_SIZE}"
        )


def build_from_card(
    architecture: Architecture, weights: Weights, trusted: bool, readable: Collection[str] = ()
) -> tuple[Blueprint, nn.Module]:
    """`readable` are the classes that the user or a run's config.yaml names."""
    kind = _class_at(architecture["class_path"], trusted, readable)
    args = architecture.get("init_args", {})
    blueprint = Blueprint(kind, args, typed=frozenset(UNSHOWN), describes=True)
    if trusted:
        return blueprint, blueprint.build()
    check_options(kind, args)
    if blueprint.is_ours:
        _check_sizes_agree(blueprint, weights)
    network = replace(blueprint, limit=weights).build()
    if not is_users(kind.__module__):
        _check_keeps_images_small(network)
    return blueprint, network


def check_options(kind: type, args: Mapping[str, Any]) -> None:
    if issubclass(kind, Timm) and not re.fullmatch(r"[\w.-]+", str(args.get("name"))):
        raise NeedsTrustError(f"it has timm fetch the model {reprlib.repr(args.get('name'))}")
    if kind is HuggingFace:
        if not all(isinstance(args.get(name), Mapping) for name in ("config", "processor")):
            raise NeedsTrustError(f"it has transformers fetch {reprlib.repr(args.get('name'))}")
        check_image_size(Card.checked({"image_size": args["processor"].get("image_size")}))
    values = list(_values(args))
    is_library = kind not in ARCHITECTURES.values() and not is_users(kind.__module__)
    for key, value in values:
        if is_library:  # Its arguments are known by their keys, and a user's only by their values.
            reads = key in (*WEIGHT_SOURCES, "weights") and value not in (None, False, "")
        else:
            reads = isinstance(value, str) and _names_a_file(value)
        if reads or (isinstance(value, str) and _ADDRESS.search(value)):
            raise NeedsTrustError(
                f"it sets {key} to {reprlib.repr(value)}, which would read or download another "
                "file, and that could run code"
            )
    sizes = (v for k, v in values if isinstance(v, int | float) and not str(k).endswith("classes"))
    if is_library and not sum(min(abs(size), sys.maxsize) for size in sizes) <= MAX_SUM_OF_SIZES:
        raise NeedsTrustError(f"its sizes add up to over {MAX_SUM_OF_SIZES:,}, the limit")


def _class_at(path: str, trusted: bool, readable: Collection[str]) -> type[nn.Module]:
    name = re.split("[.:]", path)[-1]
    if path.startswith("sdf_at.") and name in _OURS:
        return _OURS[name]
    kind = imported_already(path)
    # A config may name the class by a shorter path, through which its package exports it.
    allowed = [path] if trusted else [one for one in readable if one.endswith(f".{name}")]
    if kind is None and not allowed:
        raise NeedsTrustError(
            f"only the file names its network, {reprlib.repr(path)}, and importing that would run "
            "its code. Import it first, or name it with --architecture package.module:Class"
        )
    try:
        kind = kind or pkgutil.resolve_name(allowed[0])
    except (Exception, SystemExit) as error:  # A script may end in any way when it is imported.
        raise InputError(
            f"its architecture, {path}, cannot be imported: {error!r}. Run from the folder that "
            "holds it, or give --architecture."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"its architecture, {path}, is not a torch.nn.Module class.")
    return kind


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
    raise NeedsTrustError(f"it has over {MAX_ARGUMENT_VALUES:,} arguments, the limit")


def _names_a_file(text: str) -> bool:
    # Unlike pathlib's, these functions take any text without raising.
    path = os.path.expanduser(text.replace("\0", ""))  # noqa: PTH111
    return os.path.isfile(path) or (os.sep in text[1:] and os.path.exists(path))  # noqa: PTH110, PTH113


def _check_sizes_agree(blueprint: Blueprint, weights: Weights) -> None:
    for found, _ in recognise(weights)[:1]:
        for name in ("depth", "width", "classes", "channels"):
            said, shown = blueprint.args.get(name), found.args.get(name)
            if isinstance(said, int) and shown is not None and said != shown:
                raise InputError(f"its weights have {name} {shown}, not {reprlib.repr(said)}.")


def _check_keeps_images_small(network: nn.Module) -> None:
    """Some arguments cost no weights, and yet make every pass as large as they like."""
    for layer in network.modules():
        limits = MAX_ENLARGEMENTS | ({"stride": 8} if getattr(layer, "transposed", False) else {})
        for name, value in _values({name: vars(layer).get(name) for name in limits}):
            if isinstance(value, int | float) and value > limits[name]:
                raise NeedsTrustError(
                    f"its card sets a layer's {name} to {value}, above the limit of {limits[name]}"
                )
