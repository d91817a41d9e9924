"""Input normalisations: those that files store, and those that trainers commonly leave unstored."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

_MOST_CHANNELS = 4
# A mean above this is of pixels from 0 to 255.
_HIGHEST_UNIT_MEAN = 2.0
# A few images' statistics are about this near to their whole set's.
_SAMPLING_ERROR = 0.02
_MEAN_KEY = re.compile(r"(?P<owner>.*(?:^|[._]))(?:mean|mu)(?P<plural>s?)", re.IGNORECASE)


@dataclass(frozen=True)
class Normalisation:
    """`origin` says whose statistics they are, for a person to read. The default does nothing."""

    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    origin: str = field(default="", compare=False)

    @classmethod
    def of(
        cls, mean: Sequence[float] | None, std: Sequence[float] | None, origin: str = ""
    ) -> Self:
        return cls(tuple(mean or ()), tuple(std or ()), origin)

    @classmethod
    def stored(cls, mean: Sequence[float], std: Sequence[float], origin: str = "") -> Self:
        """For pixels in [0, 1], even if they were stated for pixels up to 255."""
        scale = 255 if max(mean) > _HIGHEST_UNIT_MEAN else 1
        return cls(tuple(x / scale for x in mean), tuple(x / scale for x in std), origin)

    def __str__(self) -> str:
        """As the flags take it.

        >>> str(Normalisation((0.5,), (0.25,))), str(Normalisation())
        ('mean 0.5, std 0.25', 'none')
        """
        if not (self.mean or self.std):
            return "none"
        mean, std = (" ".join(f"{x:.4g}" for x in values) for values in (self.mean, self.std))
        return f"mean {mean}, std {std}" + (f" ({self.origin})" if self.origin else "")

    def distance(self, other: Self) -> float:
        pairs = zip(self.mean + self.std, other.mean + other.std, strict=True)
        return max(abs(one - another) for one, another in pairs)


CIFAR10 = Normalisation((0.4914, 0.4822, 0.4465), (0.2471, 0.2435, 0.2616), "CIFAR-10's")
CIFAR100 = Normalisation((0.5071, 0.4865, 0.4409), (0.2673, 0.2564, 0.2762), "CIFAR-100's")
_USUAL = (
    CIFAR10,
    Normalisation((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010), "pytorch-cifar's"),
    CIFAR100,
    Normalisation((0.485, 0.456, 0.406), (0.229, 0.224, 0.225), "ImageNet's"),
    Normalisation((0.1307,), (0.3081,), "MNIST's"),
    Normalisation((0.286,), (0.353,), "Fashion-MNIST's"),
)
_FOR_ANY_CHANNELS = (
    Normalisation((0.5,), (0.5,), "pixels from -1 to 1"),
    Normalisation((0.0,), (1 / 255,), "pixels from 0 to 255"),
)


def usual_normalisations(images: Tensor) -> list[Normalisation]:
    """The likeliest for these images first: most trainers use their own data's statistics."""
    by_channel = images.transpose(0, 1).flatten(1).float()
    mean, std = by_channel.mean(1), by_channel.std(1).nan_to_num().clamp_min(1e-3)
    rounded = (tuple(round(x, 3) for x in values.tolist()) for values in (mean, std))
    own = Normalisation(next(rounded), next(rounded), "these images' own")
    usual = sorted((n for n in _USUAL if len(n.mean) == len(own.mean)), key=own.distance)
    if not usual or own.distance(usual[0]) > _SAMPLING_ERROR:
        usual.insert(0, own)
    return [*usual, *_FOR_ANY_CHANNELS, Normalisation()]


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
