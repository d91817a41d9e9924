"""Find the networks that a file's sets of weights fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.loading.blueprints import ARCHITECTURES, ZOO_NAMES, Blueprint
from sdf_at.models.loading.card import Architecture, class_path_of
from sdf_at.models.loading.card_checks import build_from_card
from sdf_at.models.loading.checkpoint_contents import precedence
from sdf_at.models.loading.inference import recognise, size_from_weights
from sdf_at.models.loading.state_dicts import Placement, Weights, place
from sdf_at.models.loading.weight_files import ModelFile


class UnknownArchitectureError(InputError):
    """The weights were read, but nothing says which network they belong to."""


@dataclass(frozen=True)
class Fit:
    """One set of weights, such as `state_dict_ema`, in a network that does not hold them yet."""

    set_name: str
    blueprint: Blueprint
    network: nn.Module
    placement: Placement

    @property
    def key(self) -> str:
        """What names it after a `#`."""
        return f"{self.set_name}.{self.placement.prefix}".strip(".") or "top"

    def is_copy_of(self, other: "Fit") -> bool:
        ours, theirs = self.placement.weights, other.placement.weights
        return (
            self.blueprint == other.blueprint
            and self.placement.normalisation == other.placement.normalisation
            and ours.keys() == theirs.keys()
            and all(_are_equal(value, theirs[key]) for key, value in ours.items())
        )


def find_fits(file: ModelFile, named: Blueprint | None, trusted: bool) -> list[Fit]:
    """At least one, the likeliest first."""
    if stated := _architecture_on_card(file, named):
        ((name, weights),) = file.sets.items()
        readable = [stated["class_path"]] if named else file.classes_in_config
        blueprint, network = build_from_card(stated, weights, trusted, readable)
        attempts = [Fit(name, blueprint, network, place(network, weights)[0])]
    else:
        attempts = list(_attempts(file, named))
    if fits := [attempt for attempt in attempts if attempt.placement.fits]:
        return sorted(fits, key=lambda fit: precedence(fit.key))

    largest = max(file.sets.values(), key=len)
    cause = f"its keys ({', '.join(list(largest)[:3])}...) match no known architecture."
    if attempts:
        nearest = max(attempts, key=lambda attempt: len(attempt.placement.weights))
        cause = nearest.placement.misfit(nearest.network)
    if named or stated:
        raise InputError(cause)
    raise UnknownArchitectureError(
        f"{cause} Give --architecture: {ZOO_NAMES}, package.module:factory, or one of our "
        "classes, such as MobileNet."
    )


def _architecture_on_card(file: ModelFile, named: Blueprint | None) -> Architecture | None:
    """Naming a card's own class again changes only the arguments that are given."""
    stated = file.card.architecture if file.card else None
    if stated is None or named is None:
        return stated
    path, args = stated["class_path"], stated.get("init_args", {})
    kind: Any = ARCHITECTURES.get(path.rpartition(".")[2], nn.Module)
    if not _is_a(kind, named):
        kind = named.make
        if path != class_path_of(kind) or args.get("name") != named.args.get("name"):
            return None
    init_args = Blueprint(kind, args).changed(**named.typed_args).args
    return {"class_path": class_path_of(kind), "init_args": init_args}


def _attempts(file: ModelFile, named: Blueprint | None) -> Iterator[Fit]:
    built: list[tuple[Blueprint, nn.Module]] = []
    # The largest first, as the others are most often copies of it, or no networks at all.
    for name, weights in sorted(file.sets.items(), key=lambda item: -len(item[1])):
        recognised = [
            (replace(found.changed(**named.typed_args), typed=named.typed) if named else found, new)
            for found, new in recognise(weights)
            if named is None or _is_a(found.make, named)
        ]
        for blueprint, renamed in recognised:
            network = next((network for other, network in built if other == blueprint), None)
            if network is None:
                built.append((blueprint, network := blueprint.build()))
            yield from (Fit(name, blueprint, network, one) for one in place(network, renamed))
        if recognised:
            continue
        if not built:
            built += [size_from_weights(named, weights)] if named else _from_a_zoo(file, weights)
        for blueprint, network in built:
            yield from (Fit(name, blueprint, network, one) for one in place(network, weights))


def _is_a(kind: object, named: Blueprint) -> bool:
    return named.is_ours and issubclass(kind, named.make)  # type: ignore[arg-type]


def _from_a_zoo(file: ModelFile, weights: Weights) -> list[tuple[Blueprint, nn.Module]]:
    """The network that the trainer's settings name."""
    for name in file.settings.zoo_names:
        with suppress(InputError):
            limited = replace(Blueprint.named(name), limit=weights)
            blueprint, network = size_from_weights(limited, weights)
            if any(placement.fits for placement in place(network, weights)):
                return [(blueprint, network)]
    return []


def _are_equal(one: Tensor, other: Tensor) -> bool:
    are_comparable = one.layout == other.layout == torch.strided and one.dtype == other.dtype
    return one is other or (are_comparable and torch.equal(one, other))
