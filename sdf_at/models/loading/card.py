"""What a model file says about itself, besides its weights."""

import pkgutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from torch import nn

from sdf_at._core.errors import InputError, check_format

CARD_KEY = "sdf_at"
CARD_FORMAT = 2
CHECKPOINT_FORMAT = 1


@dataclass(frozen=True)
class Card:
    """`architecture` is a class path with its init args, or None for a class that keeps none.

    Photos are resized so that a centre crop of `image_size` keeps `crop_share` of the short side.
    `dataset` names the standard set that it was trained on, `pool` is the size of its data if that
    was one pool of images, and `validation` is its run's `data.validation`.
    """

    architecture: dict[str, Any] | None = None
    mean: list[float] | None = None
    std: list[float] | None = None
    image_size: int | None = None
    crop_share: float = 1.0
    interpolation: str = "bilinear"
    class_names: list[str] | None = None
    dataset: str | None = None
    pool: int | None = None
    validation: int | None = None

    def stored(self) -> dict[str, Any]:
        return {"format": CARD_FORMAT, **asdict(self)}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        fields = dict(stored)
        # Format 2 only added to format 1, and the additions' defaults are what format 1 meant.
        if (version := fields.pop("format", None)) != 1:
            check_format("model card", version, CARD_FORMAT)
        return cls(**fields)


def describe(network: nn.Module) -> dict[str, Any] | None:
    """How to build this network again, if it keeps its constructor's arguments in `init_args`."""
    init_args = getattr(network, "init_args", None)
    if not isinstance(init_args, dict):
        return None
    kind = type(network)
    module = "sdf_at.models" if kind.__module__.startswith("sdf_at.models.") else kind.__module__
    return {"class_path": f"{module}.{kind.__qualname__}", "init_args": dict(init_args)}


def build(architecture: Mapping[str, Any]) -> nn.Module:
    """The reverse of `describe`. A file may name a module class, and no other callable."""
    path, init_args = architecture["class_path"], architecture.get("init_args", {})
    try:
        kind = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"its architecture, {path}, cannot be imported: {error}.") from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"its architecture, {path}, is not a torch.nn.Module class.")
    network = kind(**init_args)
    vars(network).setdefault("init_args", dict(init_args))
    return network
