"""Find the sets of weights in a trainer's checkpoint, and what it says of their training."""

import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeGuard

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.state_dicts import Normalisation, Weights

MAX_SETS = 64
MAX_DEPTH = 5

_NOT_WEIGHTS = re.compile(r"optim|^opt$|schedul|scaler|^loops$|rng", re.IGNORECASE)
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|wa|avg|averaged?|shadow)(?![a-z])", re.IGNORECASE)
_USUAL = re.compile(r"(model_)?state_dict|model|net|network|weights|last")
_SECONDARY = re.compile(r"teacher|attacker|proxy|helper|unaveraged|current_model_state")
_SETTINGS = ("args", "hyper_parameters", "config", "cfg")
_PLAIN = (str, int, float, list, tuple)


def find_sets(content: Any) -> dict[str, Weights]:
    """Every mapping of names to tensors, by its dotted path. The file's top level is ""."""
    sets: dict[str, Weights] = {}
    pending, seen = deque([("", content, 0)]), set()
    while pending and len(sets) < MAX_SETS:
        path, part, depth = pending.popleft()
        if id(part) in seen or not isinstance(part, Mapping | list | tuple):
            continue
        seen.add(id(part))
        items = list(part.items() if isinstance(part, Mapping) else enumerate(part))
        if weights := {str(k): v for k, v in items if isinstance(k, str | int) and _has_values(v)}:
            sets[path] = weights
        if depth < MAX_DEPTH:
            pending += [
                (f"{path}.{key}".removeprefix("."), value, depth + 1)
                for key, value in items
                if isinstance(key, str | int) and not _NOT_WEIGHTS.search(str(key))
            ]
    return sets


def has_learnt_tensors(weights: Weights) -> bool:
    """As opposed to a best accuracy, a list of losses or a mean for each channel."""
    return any(
        isinstance(value, nn.Parameter)
        or key.endswith(("weight", "bias"))
        or (value.is_floating_point() and sum(side > 1 for side in value.shape) > 1)
        for key, value in weights.items()
    )


def precedence(name: str) -> tuple[bool, bool, bool]:
    """Sorts the set that a trainer reports on first: the averaged weights, if it keeps any.

    >>> sorted(["teacher", "best", "state_dict", "state_dict_ema"], key=precedence)
    ['state_dict_ema', 'state_dict', 'best', 'teacher']
    """
    usual = bool(_USUAL.fullmatch(name.partition(".")[0]))
    return bool(_SECONDARY.search(name)), not _AVERAGED.search(name), not usual


def _has_values(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and not (value.is_meta or value.is_nested)


@dataclass(frozen=True)
class TrainerSettings:
    """What timm's and torchvision's scripts, and their many copies, store beside the weights.

    Attributes:
        zoo_names: Architectures such as `timm:resnet50`, the likelier first.
        is_timms: Whether timm's script wrote it, which leaves out what is the network's default.
        preprocessing: Values for a card's fields.
    """

    zoo_names: list[str] = field(default_factory=list)
    is_timms: bool = False
    normalisation: Normalisation | None = None
    preprocessing: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def found_in(cls, content: Any) -> Self:
        if not isinstance(content, Mapping):
            return cls()
        settings: dict[str, Any] = {}
        for part in (*(content.get(key) for key in _SETTINGS), content):
            if isinstance(part, Mapping):
                settings |= {key: one for key, one in part.items() if isinstance(one, _PLAIN)}
        for key in ("mean", "std"):
            if _has_values(value := content.get(key)) and value.ndim and value.numel() <= 4:
                settings[key] = value.to_dense().flatten().tolist()
        name = settings.get("arch", settings.get("model"))
        is_name = isinstance(name, str) and re.fullmatch(r"[\w.-]{1,100}", name)
        is_timms = {"arch", "version", "args"} <= content.keys()
        zoos = ["timm"] if is_timms else ["torchvision", "timm"]
        if is_timms and isinstance(args := content["args"], Mapping):
            # These change the network, and perhaps no key.
            zoos = [] if args.get("gp") or args.get("model_kwargs") else zoos
        mean, std, normalisation = settings.get("mean", ()), settings.get("std", ()), None
        if _is_valid("mean", mean) and _is_valid("std", std):
            normalisation = Normalisation.stored([*map(float, mean)], [*map(float, std)])
        names = [f"{zoo}:{name}" for zoo in zoos if is_name]
        return cls(names, is_timms, normalisation, _preprocessing(settings))


def _is_valid(name: str, value: object) -> bool:
    try:
        Card.checked({name: value})
    except InputError:
        return False
    return True


def _preprocessing(settings: dict[str, Any]) -> dict[str, Any]:
    shape, resized = settings.get("input_size"), settings.get("val_resize_size")
    side = shape[-1] if isinstance(shape, list | tuple) and shape else shape
    side = side or settings.get("img_size") or settings.get("val_crop_size")
    share = settings.get("crop_pct")
    if isinstance(side, int) and isinstance(resized, int) and resized:
        share = side / resized
    found = {
        "image_size": side,
        "crop_share": share,
        "interpolation": settings.get("interpolation"),
    }
    valid = {name: value for name, value in found.items() if value and _is_valid(name, value)}
    return {name: getattr(Card.checked(valid), name) for name in valid}
