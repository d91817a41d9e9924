"""What a model file says about itself, besides its weights."""

import base64
import json
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from torch import nn

from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import InputError, check_format
from sdf_at._core.threat import ThreatModel, threat_models

CARD_KEY = "sdf_at"
CARD_FORMAT = 4
# What weights cannot show, and so may have been assumed when a file was exported.
UNSHOWN = ("normalisation", "activation", "activated_shortcut", "transform_input")

_LARGEST_STATISTIC = 1e6
_LONGEST_SIDE = 2**13


@dataclass(frozen=True)
class Score:
    """An accuracy on test images: on clean ones, or in the union of `threat`.

    `outcomes` holds a 1 or a 0 for each image, where they are the first ones and those were kept.
    `status` is its evaluation's, for a robust accuracy.
    """

    threat: list[str]
    suite: str
    accuracy: float
    samples: int
    outcomes: str
    status: str = ""


@dataclass(frozen=True)
class Card:
    """`architecture` is a class path with its init args, or None for a class that keeps none.

    Photos are resized so that a centre crop of `image_size` keeps `crop_share` of the short side.
    With `fit` "squash" it keeps that share of both sides, and with "crop_only" nothing is resized.
    `dataset` names the standard set that it was trained on, `pool` is the size of its data if that
    was one pool of images, and `validation` is its run's `data.validation`. `assumed` lists what
    was only a guess when the file was exported. `threat` lists the threat models that it was
    trained for, the leading one first. With `mirror`, inference averages over a horizontal flip.
    `data` tells its run's images from others. Without `exif_rotation`, photos are taken as they are
    stored, as the zoos' own loaders do. `scale` is the stored value that became 1 in its
    training data. A shipped model also has its `recipe` and its `scores`.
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
    fit: str = "crop"
    assumed: list[str] | None = None
    threat: list[str | dict[str, Any]] | None = None
    mirror: bool = False
    exif_rotation: bool = True
    scale: float | None = None
    data: DataFingerprint | None = None
    recipe: str | None = None
    scores: list[Score] | None = None

    def stored(self, with_scores: bool = False) -> dict[str, Any]:
        """The recipe and scores are left out unless asked for. They would flatter a model that
        was made from this one, by training it further or by another normalisation."""
        card = self if with_scores else replace(self, recipe=None, scores=None)
        return {"format": CARD_FORMAT, **asdict(card)}

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            stored = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"its card is not valid JSON ({error}).") from error
        return cls.from_stored(stored)

    @classmethod
    def from_stored(cls, stored: object) -> Self:
        """Check every field, as anyone may have written the file."""
        if not isinstance(stored, Mapping) or not isinstance(stored.get("format"), int):
            raise InputError("its card is not a mapping with a format number.")
        fields = dict(stored)
        if (version := fields.pop("format")) not in range(1, CARD_FORMAT):
            check_format("model card", version, CARD_FORMAT)
        for name, value in fields.items():
            if name not in _RULES:
                raise InputError(f"its card has the unknown key {reprlib.repr(name)}.")
            if not is_valid(name, value):
                found = reprlib.repr(value)
                raise InputError(f"its card's {name} is {found}, but must be {_RULES[name][1]}.")
        if fields.get("scores") is not None:
            fields["scores"] = [Score(**score) for score in fields["scores"]]
        if fields.get("data") is not None:
            fields["data"] = DataFingerprint(**fields["data"])
        elif version < 3 and fields.get("class_names"):
            fields["data"] = DataFingerprint(by_position=True)
        return cls(**(_from_format_1(fields) if version == 1 else fields))


def describe(network: nn.Module) -> dict[str, Any] | None:
    """How to build this network again, if it keeps its constructor's arguments in `init_args`."""
    init_args = getattr(network, "init_args", None)
    if not isinstance(init_args, dict):
        return None
    kind = type(network)
    module = "sdf_at.models" if kind.__module__.startswith("sdf_at.models.") else kind.__module__
    return {"class_path": f"{module}.{kind.__qualname__}", "init_args": dict(init_args)}


def is_valid(field: str, value: object) -> bool:
    if value is None:
        return getattr(Card, field) is None
    return _RULES[field][0](value)


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """The defaults of what format 2 added are what format 1 meant, with one exception.

    It did not record whether torchvision's Inception and GoogLeNet rescale their input.
    """
    architecture = fields.get("architecture") or {}
    is_torchvision = architecture.get("class_path") == "sdf_at.models.Torchvision"
    name = architecture.get("init_args", {}).get("name")
    if is_torchvision and isinstance(name, str) and name in ("inception_v3", "googlenet"):
        return {**fields, "assumed": ["transform_input"]}
    return fields


def _is_architecture(value: object) -> bool:
    if not isinstance(value, Mapping) or not value.keys() <= {"class_path", "init_args"}:
        return False
    init_args = value.get("init_args", {})
    return (
        isinstance(value.get("class_path"), str)
        and isinstance(init_args, Mapping)
        and all(isinstance(name, str) for name in init_args)
    )


def _is_threat(value: object) -> bool:
    try:
        if isinstance(value, Mapping):  # With bounds or a mask.
            return bool(threat_models(value))
        return isinstance(value, str) and len(value) < 100 and bool(ThreatModel.parse(value))
    except InputError:
        return False


def _number(low: float, high: float, kind: Any = int | float) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, kind) and not isinstance(value, bool) and low <= value <= high
    )


def _text(pattern: str) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, str) and bool(re.fullmatch(pattern, value, re.DOTALL))


def _list_of(is_item: Callable[[Any], bool], least: int = 0) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, list | tuple) and len(value) >= least and all(map(is_item, value))
    )


def _by_split(is_item: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, Mapping)
        and value.keys() <= {"train", "extra", "validation", "test"}
        and all(map(is_item, value.values()))
    )


def _is_flag(value: object) -> bool:
    return isinstance(value, bool)


def _is_shape(value: Any) -> bool:
    return _list_of(_number(1, _LONGEST_SIDE, int))(value) and len(value) in (0, 3)


def _is_hashes(value: Any) -> bool:
    try:
        return len(base64.b64decode(value, validate=True)) % 8 == 0
    except (TypeError, ValueError):
        return False


def _is_fingerprint(value: object) -> bool:
    rules = {
        "shape": _is_shape,
        "counts": _by_split(_number(0, 2**62, int)),
        "digests": _by_split(_text("[0-9a-f]{1,64}")),
        "held_out": _by_split(_is_hashes),
        "leaked": _number(0, 2**62, int),
        "seen": _is_hashes,
        "by_position": _is_flag,
        "description": _text(r"[\w ,.'%()-]{0,200}"),
    }
    return isinstance(value, Mapping) and all(
        name in rules and rules[name](item) for name, item in value.items()
    )


def _is_score(value: object) -> bool:
    rules = {
        "threat": _list_of(lambda one: isinstance(one, str) and _is_threat(one)),
        "suite": _text(r"[\w+-]{0,40}"),
        "accuracy": _number(0, 1),
        "samples": _COUNT[0],
        "outcomes": _text("[01]*"),
        "status": _text("[a-z ]{0,20}"),
    }
    if not isinstance(value, Mapping) or {*value, "status"} != rules.keys():
        return False
    return all(rules[name](item) for name, item in value.items())


_COUNT = (_number(1, 2**62, int), "a whole number, 1 or more")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "architecture": (_is_architecture, "a class_path with a mapping of init_args"),
    "mean": (_list_of(_number(-_LARGEST_STATISTIC, _LARGEST_STATISTIC), 1), "a list of numbers"),
    "std": (
        _list_of(_number(1 / _LARGEST_STATISTIC, _LARGEST_STATISTIC), 1),
        "a list of numbers above 0",
    ),
    "image_size": _COUNT,
    "crop_share": (_number(0.25, 2), "a number from 0.25 to 2"),
    "interpolation": (
        _text("bilinear|bicubic|nearest|nearest-exact|box|hamming|lanczos"),
        "a method such as bilinear or bicubic",
    ),
    "class_names": (_list_of(_text(".*")), "a list of names"),
    "dataset": (_text(r"[\w-]{1,40}"), "a standard data set's name"),
    "pool": _COUNT,
    "validation": _COUNT,
    "fit": (_text("crop|squash|crop_only"), "crop, squash or crop_only"),
    "threat": (_list_of(_is_threat, 1), "a list of threat models, such as linf:8/255"),
    "mirror": (_is_flag, "true or false"),
    "assumed": (_list_of(_text("|".join(UNSHOWN))), f"a list from {', '.join(UNSHOWN)}"),
    "exif_rotation": (_is_flag, "true or false"),
    "scale": (_number(1e-30, 1e30), "a number above 0"),
    "data": (_is_fingerprint, "a fingerprint of the training data, as a run writes it"),
    "recipe": (_text(r"[\w-]{1,40}"), "a recipe's name"),
    "scores": (_list_of(_is_score), "a list of scores, as a shipped model has them"),
}
