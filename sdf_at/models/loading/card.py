"""What a model file says about itself, besides its weights."""

import inspect
import json
import reprlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PositiveInt,
    TypeAdapter,
    ValidationError,
    with_config,
)
from torch import nn

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError
from sdf_at._core.threat import threat_models
from sdf_at.migrations import CARD_FORMAT, migrate_card

CARD_KEY = "sdf_at"


def _checked_threat(threat: Any) -> Any:
    if not threat_models(threat):
        raise ValueError("it names no threat model")
    return threat


def _checked_architecture(value: dict[str, Any]) -> dict[str, Any]:
    path, init_args = value.get("class_path"), value.get("init_args", {})
    has_other_keys = value.keys() - {"class_path", "init_args"}
    if has_other_keys or not isinstance(path, str) or not isinstance(init_args, dict):
        raise ValueError("it is a class_path with a mapping of init_args")
    return value


Architecture = Annotated[dict[str, Any], AfterValidator(_checked_architecture)]
_Threat = Annotated[str | dict[str, Any], AfterValidator(_checked_threat)]
_Positive = Annotated[FiniteFloat, Field(gt=0)]
_Name = Annotated[str, Field(pattern=r"^[\w-]{1,40}$")]
_Interpolation = Annotated[
    str, Field(pattern="^(bilinear|bicubic|nearest|nearest-exact|box|hamming|lanczos)$")
]
_Assumption = Literal["normalisation", "activation", "activated_shortcut", "transform_input"]


@dataclass(frozen=True)
class Score:
    """An accuracy on test images: on clean ones, or in the union of `threat`.

    `outcomes` holds a 1 or a 0 for each image, where they are the first ones and those were kept.
    `status` is its evaluation's, for a robust accuracy.
    """

    threat: list[Annotated[str, AfterValidator(_checked_threat)]]
    suite: Annotated[str, Field(pattern=r"^[\w+-]{0,40}$")]
    accuracy: Annotated[float, Field(ge=0, le=1)]
    samples: PositiveInt
    outcomes: Annotated[str, Field(pattern="^[01]*$")]
    status: Annotated[str, Field(pattern="^[a-z ]{0,20}$")] = ""


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Card:
    """pydantic checks every field when a card is read, as anyone may have written the file.

    Attributes:
        architecture: How to build the network, or None for a class that keeps no `init_args`.
        image_size: Photos are resized so that a centre crop of this size keeps `crop_share` of
            the short side.
        fit: "squash" keeps that share of both sides, and "crop_only" resizes nothing.
        exif_rotation: Without it, photos are taken as they are stored, as the zoos' loaders do.
        scale: The stored value that became 1 in its training data.
        mirror: Inference averages over a horizontal flip.
        threat: The threat models that it was trained for, the leading one first.
        dataset: The standard set that it was trained on.
        pool: The size of its data, if that was one pool of images.
        validation: Its run's `data.validation`.
        test: Its run's `data.test`.
        label_column: The column that its run was told to take the labels from.
        data: Tells its run's images from others.
        assumed: What an earlier release only guessed when it exported the file.
        recipe: That of a shipped model, which also has `scores`.
    """

    architecture: Architecture | None = None
    mean: Annotated[list[FiniteFloat], Field(min_length=1)] | None = None
    std: Annotated[list[_Positive], Field(min_length=1)] | None = None
    image_size: PositiveInt | None = None
    crop_share: Annotated[float, Field(ge=0.25, le=2)] = 1.0
    interpolation: _Interpolation = "bilinear"
    class_names: list[str] | None = None
    dataset: _Name | None = None
    pool: PositiveInt | None = None
    validation: PositiveInt | None = None
    fit: Annotated[str, Field(pattern="^(crop|squash|crop_only)$")] = "crop"
    assumed: list[_Assumption] | None = None
    threat: Annotated[list[_Threat], Field(min_length=1)] | None = None
    mirror: bool = False
    exif_rotation: bool = True
    scale: _Positive | None = None
    label_column: str | None = None
    test: Annotated[float, Field(gt=0, lt=1)] | None = None
    data: DataFingerprint | None = None
    recipe: _Name | None = None
    scores: list[Score] | None = None

    def stored(self, with_scores: bool = False) -> dict[str, Any]:
        """The recipe and scores are left out unless asked for. They would flatter a model that
        was made from this one, by training it further or by another normalisation."""
        card = self if with_scores else replace(self, recipe=None, scores=None)
        return {"format": CARD_FORMAT, **asdict(card)}

    @staticmethod
    def from_json(text: str) -> "Card":
        try:
            stored = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"its card is not valid JSON ({error}).") from error
        return Card.from_stored(stored)

    @staticmethod
    def from_stored(stored: object) -> "Card":
        if not isinstance(stored, Mapping) or not isinstance(stored.get("format"), int):
            raise InputError("its card is not a mapping with a format number.")
        return Card.checked(migrate_card(dict(stored)))

    @staticmethod
    def checked(fields: Mapping[str, Any]) -> "Card":
        try:
            return _CARDS.validate_python(fields)
        except ValidationError as error:
            fault = error.errors()[0]
            key, found = ".".join(map(str, fault["loc"])), reprlib.repr(fault["input"])
            raise InputError(f"its card's {key} is {found}. {fault['msg']}.") from error


_CARDS = TypeAdapter(Card)


def describe(network: nn.Module) -> Architecture | None:
    """How to build this network again, if it keeps its constructor's arguments in `init_args`."""
    kind, init_args = type(network), getattr(network, "init_args", None)
    if not isinstance(init_args, dict):
        return None
    try:
        inspect.signature(kind).bind(**init_args)
    except TypeError:  # They are those of a base class.
        return None
    return {"class_path": class_path_of(kind), "init_args": dict(init_args)}


def keep_init_args(network: nn.Module, init_args: Mapping[str, Any]) -> None:
    """So that a card can describe a class that does not keep them itself."""
    if describe(network) is None:
        vars(network)["init_args"] = dict(init_args)


def class_path_of(kind: Any) -> str:
    module = "sdf_at.models" if kind.__module__.startswith("sdf_at.models.") else kind.__module__
    return f"{module}.{getattr(kind, '__qualname__', '')}"
