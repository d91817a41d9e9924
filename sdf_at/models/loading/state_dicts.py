"""Find a network's keys in other people's state dicts, whatever wraps or surrounds them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, takewhile
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from sdf_at._core.errors import InputError

Weights = dict[str, Tensor]

MAX_COPIES = 16
MAX_WRAPPERS = 12

# DataParallel and weight averages, torch.compile, FSDP and activation checkpointing.
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod|_(fsdp|checkpoint)_wrapped_module)\.")
# No output depends on these: a block that TRADES builds and never calls, and counters.
_UNUSED = re.compile(r"(^|\.)(sub_block1\..*|n_averaged|total_ops|total_params)$")
# What a LightningModule keeps beside its layers. A matrix there may be a learnt head.
_TRAINING_PART = re.compile(r"(\w+_)?(criterion|loss|metrics?|acc|accuracy)(_\w+)?\.")
_MEAN_KEY = re.compile(r"(?P<owner>.*(?:^|[._]))(?:mean|mu)(?P<plural>s?)", re.IGNORECASE)
_MOST_CHANNELS = 4
_HIGHEST_UNIT_MEAN = 2.0  # A mean above this is of pixels from 0 to 255.


class Normalisation(NamedTuple):
    mean: list[float]
    std: list[float]

    @classmethod
    def given(cls, mean: Sequence[float] | None, std: Sequence[float] | None) -> Self | None:
        if mean is None and std is None:
            return None
        if mean is None or std is None:
            raise InputError("Give both mean and std, or neither.")
        return cls(
            *(torch.as_tensor(one, dtype=torch.float64).flatten().tolist() for one in (mean, std))
        )

    @classmethod
    def stored(cls, mean: Sequence[float], std: Sequence[float]) -> Self:
        """For pixels in [0, 1], even if they were stated for pixels up to 255."""
        scale = 255 if max(mean) > _HIGHEST_UNIT_MEAN else 1
        return cls([x / scale for x in mean], [x / scale for x in std])


@dataclass
class Placement:
    """A network's keys, as they were found under one prefix.

    Attributes:
        weights: Under the network's own keys.
        extra: Keys that seem to be part of the stored network, and that this one lacks.
        beside: The names of other modules in the state dict.
        normalisation: Stored statistics that the network does not apply itself.
    """

    prefix: str = ""
    weights: Weights = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    extra: list[str] = field(default_factory=list)
    reshaped: dict[str, tuple[torch.Size, torch.Size]] = field(default_factory=dict)
    beside: set[str] = field(default_factory=set)
    normalisation: Normalisation | None = None

    @property
    def fits(self) -> bool:
        return not (self.missing or self.extra or self.reshaped)

    def misfit(self, network: nn.Module) -> str:
        shapes = [f"{k} is {tuple(a)}, not {tuple(b)}" for k, (a, b) in self.reshaped.items()]
        faults = {"Missing keys": self.missing, "Extra keys": self.extra, "Wrong shapes": shapes}
        listed = " ".join(f"{name}: {some(keys)}." for name, keys in faults.items() if keys)
        return f"its weights do not fit {type(network).__name__}. {listed}"


def place(network: nn.Module, weights: Weights) -> list[Placement]:
    """Each whole copy of the network's keys in the weights, or else the nearest thing to one."""
    expected = {k: v for k, v in network.state_dict().items() if isinstance(v, Tensor)}
    own_statistics = statistic_keys(expected)
    # Files from before PyTorch 0.4.1 lack the counter, and a network knows its own statistics.
    optional = set(chain(*own_statistics))
    optional |= {key for key in expected if key.endswith("num_batches_tracked")}
    names = _bare_names(expected, optional)
    required = {name for name, key in names.items() if key not in optional}
    stored = unwrapped(weights)
    votes = Counter(
        prefix
        for key in stored
        for prefix in prefixes_of(key)
        if key.removeprefix(prefix) in required
    )
    whole = [p for p, count in votes.items() if count == len(required)]
    prefixes = whole[:MAX_COPIES] or [max(votes, key=votes.__getitem__, default="")]
    placements = []
    for prefix in prefixes:
        found = {key: stored[prefix + n] for n, key in names.items() if prefix + n in stored}
        rest = _rest(stored, names, prefix, prefixes)
        normalisation = _take_normalisation(rest, prefix)
        if normalisation is not None and len(own_statistics) == 1:
            normalisation = _hand_over(normalisation, own_statistics[0], found, expected)
        placement = Placement(prefix, found, normalisation=normalisation)
        for key, value in expected.items():
            if key not in found and key not in optional:
                placement.missing.append(key)
            elif key in found and not is_lazy(value) and found[key].shape != value.shape:
                placement.reshaped[key] = found[key].shape, value.shape
        for key, value in rest.items():
            if key.startswith(prefix) or _numbered(key, prefix):
                placement.extra.append(key.removeprefix(prefix))
            elif value.is_floating_point():
                placement.beside.add(_after_parting(key, prefix).partition(".")[0])
        placements.append(placement)
    return placements


def load_into(network: nn.Module, weights: Weights) -> None:
    try:
        network.load_state_dict(weights, strict=False)
    except RuntimeError as error:
        raise InputError(f"its weights cannot be copied into the network: {error}") from error


def statistic_keys(weights: Mapping[str, Tensor]) -> list[tuple[str, str]]:
    """Pairs of keys such as `mu` and `sigma`, or `normalizer.new_mean` and `normalizer.new_std`."""
    small = {
        key.lower(): key
        for key, value in weights.items()
        if not is_lazy(value)
        and value.layout == torch.strided
        and value.is_floating_point()
        and 0 < value.numel() <= _MOST_CHANNELS
    }
    return [
        (key, small[partner])
        for lowered, key in small.items()
        if (match := _MEAN_KEY.fullmatch(lowered))
        for word in ("std", "sigma")
        if (partner := match["owner"] + word + match["plural"]) in small
    ]


def unwrapped(weights: Mapping[str, Tensor]) -> Weights:
    """Without the names that wrappers put into keys, unless two keys differ only in those."""
    bare = {_WRAPPERS.sub("", key): value for key, value in weights.items()}
    return bare if len(bare) == len(weights) else dict(weights)


def prefixes_of(key: str) -> list[str]:
    """From the shortest to the longest.

    >>> prefixes_of("model.fc.weight")
    ['', 'model.', 'model.fc.']
    """
    parts = key.split(".", MAX_WRAPPERS)[:-1]
    return ["".join(f"{part}." for part in parts[:count]) for count in range(len(parts) + 1)]


def some(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _bare_names(expected: Weights, optional: set[str]) -> dict[str, str]:
    """The network's keys, by what is left of them without its own wrappers, such as a zoo's."""
    names = dict(zip(unwrapped(expected), expected, strict=True))
    required = [name for name, key in names.items() if key not in optional]
    layers = {name.rpartition(".")[0] for name in required}
    # A network of one layer keeps that layer's name, or it would fit any layer of any other.
    shared = _shared_prefix(layers if len(layers) == 1 else required)
    bare = {name.removeprefix(shared): key for name, key in names.items()}
    return bare if len(bare) == len(names) else names


def _rest(stored: Weights, names: Iterable[str], prefix: str, copies: list[str]) -> Weights:
    """What belongs neither to a copy of the network, nor only to its training."""
    used = {prefix + name for name in names}
    if prefix and "" in copies and not _numbered(prefix, ""):
        used |= set(names)
    # Numbered neighbours are stages of one forward pass, or members of one ensemble.
    others = tuple(c for c in copies if c and not prefix.startswith(c) and not _numbered(c, prefix))
    return {
        key: value
        for key, value in stored.items()
        if not (key in used or key.startswith(others) or _UNUSED.search(key))
        and not (value.ndim < 2 and _TRAINING_PART.match(_after_parting(key, prefix)))
    }


def _after_parting(key: str, prefix: str) -> str:
    """The key, from the first name in which it differs from the prefix.

    >>> _after_parting("model.head.weight", "model.body.")
    'head.weight'
    """
    return key.removeprefix(_shared_prefix([key, prefix]))


def _shared_prefix(keys: Iterable[str]) -> str:
    columns = zip(*(key.split(".", MAX_WRAPPERS)[:-1] for key in keys), strict=False)
    return "".join(f"{names[0]}." for names in takewhile(lambda c: len(set(c)) == 1, columns))


def _numbered(key: str, prefix: str) -> bool:
    return _after_parting(key, prefix).partition(".")[0].isdecimal()


def _take_normalisation(rest: Weights, prefix: str) -> Normalisation | None:
    """Remove the stored statistics, and give those nearest to the network unless they disagree."""
    pairs = statistic_keys(rest)
    distances = [len(_after_parting(prefix, mean)) for mean, _ in pairs]
    nearest = [
        Normalisation.stored(rest[mean].flatten().tolist(), rest[std].flatten().tolist())
        for (mean, std), distance in zip(pairs, distances, strict=True)
        if distance == min(distances)
    ]
    if not nearest or any(one != nearest[0] for one in nearest):
        return None
    for key in chain(*pairs):
        rest.pop(key, None)
    return nearest.pop()


def _hand_over(
    normalisation: Normalisation, keys: tuple[str, str], found: Weights, expected: Weights
) -> Normalisation | None:
    """Give the statistics to a network that normalises inside itself, so it is not done twice."""
    values = dict(zip(keys, normalisation, strict=True))
    if all(key in found for key in keys):
        mean, std = (found[key].flatten().tolist() for key in keys)
        return None if mean and Normalisation.stored(mean, std) == normalisation else normalisation
    if any(len(numbers) not in (1, expected[key].numel()) for key, numbers in values.items()):
        return normalisation
    for key, numbers in values.items():
        found[key] = (
            torch.tensor(numbers).expand(expected[key].numel()).reshape(expected[key].shape)
        )
    return None
