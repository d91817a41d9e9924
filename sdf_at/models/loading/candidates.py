"""The ways to read a file: which of its weights, in which network, and what is left to guess."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.wide_resnet import DeepMindWideResNet
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import ARCHITECTURES, ZOO_NAMES, Blueprint
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.card_checks import build_from_card, check_image_size
from sdf_at.models.loading.checkpoint_contents import is_averaged, precedence
from sdf_at.models.loading.inference import recognise, size_from_weights
from sdf_at.models.loading.normalisations import CIFAR10, CIFAR100, Normalisation, statistic_keys
from sdf_at.models.loading.state_dicts import Placement, Weights, place, some
from sdf_at.models.loading.weight_files import ModelFile
from sdf_at.models.loading.zoos import RESCALING_NETWORKS, Torchvision, Zoo

_UNSHOWN_ARGUMENTS = ("activation", "activated_shortcut")


class UnknownArchitectureError(InputError):
    """The weights were read, but nothing says which network they belong to."""

    def __init__(self, message: str, card: Card) -> None:
        super().__init__(message)
        self.card = card


@dataclass
class Candidate:
    """One set of weights in one network.

    Attributes:
        name: The set's place in the file, such as `state_dict_ema`.
        network: Built from the blueprint. Candidates may share it, so it holds no weights yet.
        normalisation: The card's, or the first guess.
        unshown: What the file leaves open, by its names in `card.UNSHOWN`.
        aliases: What else a user may call it, as a file may hold the same weights twice.
        assumes_size: Whether the card's image size is a zoo's, and not the file's.
    """

    name: str
    blueprint: Blueprint
    network: nn.Module
    placement: Placement = field(default_factory=Placement)
    notes: list[str] = field(default_factory=list)
    card: Card = field(default_factory=Card)
    normalisation: Normalisation = field(default_factory=Normalisation)
    unshown: list[str] = field(default_factory=list)
    aliases: set[str] = field(default_factory=set)
    assumes_size: bool = False


def find_candidates(file: ModelFile, named: Blueprint | None, *, trusted: bool) -> list[Candidate]:
    """At least one, the likeliest first."""
    if file.card is not None and not trusted:
        check_image_size(file.card)
    if named is None and file.card is not None and file.card.architecture is not None:
        ((name, weights),) = file.sets.items()
        attempts = [Candidate(name, *build_from_card(file.card.architecture, weights, trusted))]
    else:
        attempts = list(_attempts(file, named))
        if named is not None and not any(attempt.placement.fits for attempt in attempts):
            attempts = _sized_by_the_card(file, named, trusted) or attempts
    if not (fitting := [attempt for attempt in attempts if attempt.placement.fits]):
        raise _refusal(file, attempts, is_named=named is not None)
    distinct: list[Candidate] = []
    for attempt in sorted(fitting, key=lambda attempt: precedence(_full_name(attempt))):
        if (twin := next((one for one in distinct if _are_the_same(attempt, one)), None)) is None:
            distinct.append(twin := attempt)
        twin.aliases |= {attempt.name, _full_name(attempt)}
    unusable = [n for n in file.sets if is_averaged(n) and all(a.name != n for a in fitting)]
    names = [candidate.name for candidate in distinct]
    for candidate in distinct:
        if not candidate.name or names.count(candidate.name) > 1:
            candidate.name = _full_name(candidate) or "top"
        if left_out := candidate.placement.beside + unusable:
            candidate.notes.append(
                f"The file also holds {some(left_out)}, which is no part of the network as it was "
                "read, and is left out."
            )
        _make_first_guesses(candidate, file)
    return distinct


def _attempts(file: ModelFile, named: Blueprint | None) -> Iterator[Candidate]:
    built: list[tuple[Blueprint, nn.Module]] = []
    # The largest first, as the others are most often copies of it, or no networks at all.
    for name, weights in sorted(file.sets.items(), key=lambda item: -len(item[1])):
        recognised = [
            (_as_named(found, named), renamed)
            for found, renamed in recognise(weights)
            if named is None or _is_a(found.make, named)
        ]
        for blueprint, renamed in recognised:
            network = next((network for other, network in built if other == blueprint), None)
            if network is None:
                built.append((blueprint, network := blueprint.build()))
            yield from (Candidate(name, blueprint, network, p) for p in place(network, renamed))
        if recognised:
            continue
        if not built:
            built += [size_from_weights(named, weights)] if named else _from_a_zoo(file, weights)
        for blueprint, network in built:
            notes = []
            if named is None and isinstance(network, Zoo):
                notes = [
                    f"The network is {network.name}, going by the trainer's settings in the file."
                ]
            for placement in place(network, weights):
                yield Candidate(name, blueprint, network, placement, list(notes))


def _sized_by_the_card(file: ModelFile, named: Blueprint, trusted: bool) -> list[Candidate]:
    """Naming a card's own class again must not lose the sizes that weights cannot show."""
    architecture = (file.card and file.card.architecture) or {}
    if not _is_a(kind := _our_class(architecture), named):
        return []
    ((name, weights),) = file.sets.items()
    init_args = architecture.get("init_args", {}) | {key: named.args[key] for key in named.typed}
    ours = {"class_path": f"sdf_at.models.{kind.__name__}", "init_args": init_args}
    try:
        blueprint, network, placement, _ = build_from_card(ours, weights, trusted)
    except InputError:  # The card is no help, so the named network's misfit is the one to tell.
        return []
    return [Candidate(name, replace(blueprint, typed=named.typed), network, placement)]


def _our_class(architecture: Mapping[str, Any]) -> type[nn.Module]:
    return ARCHITECTURES.get(str(architecture.get("class_path")).rpartition(".")[2], nn.Module)


def _is_a(kind: object, named: Blueprint) -> bool:
    return named.is_ours and issubclass(kind, named.make)  # type: ignore[arg-type]


def _as_named(found: Blueprint, named: Blueprint | None) -> Blueprint:
    """The weights decide the sizes. What they cannot show is as the name or its config has it."""
    if named is None:
        return found
    kept = {*named.typed, *_UNSHOWN_ARGUMENTS, "dropout"}
    given = {name: value for name, value in named.args.items() if name in kept}
    return replace(found.changed(**given), typed=named.typed)


def _from_a_zoo(file: ModelFile, weights: Weights) -> list[tuple[Blueprint, nn.Module]]:
    for name in file.settings.zoo_names:
        with suppress(InputError):
            limited = replace(Blueprint.named(name), limit=weights)
            blueprint, network = size_from_weights(limited, weights)
            if any(placement.fits for placement in place(network, weights)):
                return [(blueprint, network)]
    return []


def _refusal(file: ModelFile, attempts: list[Candidate], *, is_named: bool) -> InputError:
    largest = max(file.sets.values(), key=len)
    cause = f"its keys ({', '.join(list(largest)[:3])}...) match no known architecture."
    if attempts:
        nearest = max(attempts, key=lambda attempt: len(attempt.placement.weights))
        cause = nearest.placement.misfit(nearest.network)
        if is_named:
            return InputError(cause)
    return UnknownArchitectureError(
        f"{cause} Give --architecture: {ZOO_NAMES}, package.module:factory, or one of our "
        "classes, such as MobileNet.",
        file.card or Card(),
    )


def _full_name(candidate: Candidate) -> str:
    return f"{candidate.name}.{candidate.placement.prefix}".strip(".")


def _are_the_same(one: Candidate, other: Candidate) -> bool:
    ours, theirs = one.placement.weights, other.placement.weights
    return (
        one.blueprint == other.blueprint
        and one.placement.normalisation == other.placement.normalisation
        and ours.keys() == theirs.keys()
        and all(_are_equal(value, theirs[key]) for key, value in ours.items())
    )


def _are_equal(one: torch.Tensor, other: torch.Tensor) -> bool:
    are_comparable = one.layout == other.layout == torch.strided and one.dtype == other.dtype
    return one is other or (are_comparable and torch.equal(one, other))


def _make_first_guesses(candidate: Candidate, file: ModelFile) -> None:
    blueprint, network = candidate.blueprint, candidate.network
    stored = candidate.placement.normalisation
    card = candidate.card = file.card or _usual_card(network, file)
    normalisation = Normalisation.of(card.mean, card.std, "" if file.card else "the zoo's own")
    unshown = ["normalisation", *filter(blueprint.takes, _UNSHOWN_ARGUMENTS * blueprint.is_ours)]
    if isinstance(network, Torchvision) and blueprint.args["name"] in RESCALING_NETWORKS:
        unshown.append("transform_input")
    if file.card is not None:
        if stored is not None:
            raise InputError("it stores a mean and std among its weights, as well as a card.")
        unshown = [name for name in unshown if name in (card.assumed or ())]
        if (stated := _as_on_the_card(blueprint, card)) != blueprint:
            candidate.blueprint, candidate.network = stated, stated.build()
    elif stored is not None or statistic_keys(dict(network.named_buffers())):
        unshown.remove("normalisation")
        normalisation = stored or Normalisation()
    elif file.settings.normalisation is not None:
        normalisation = file.settings.normalisation
    elif blueprint.make is DeepMindWideResNet and blueprint.args["channels"] == 3:
        # DeepMind's network and its copies normalise inside, by numbers that they do not store.
        normalisation = CIFAR100 if blueprint.args["classes"] == 100 else CIFAR10
    candidate.normalisation = normalisation
    candidate.unshown = [name for name in unshown if name not in blueprint.typed]
    is_stated = file.card is not None or "image_size" in file.settings.preprocessing
    candidate.assumes_size = card.image_size is not None and not is_stated


def _as_on_the_card(blueprint: Blueprint, card: Card) -> Blueprint:
    """Naming a card's own class again must not lose the arguments that weights cannot show."""
    architecture = card.architecture or {}
    if not _is_a(kind := _our_class(architecture), blueprint):
        return blueprint
    kept = (*_UNSHOWN_ARGUMENTS, "mirror")
    stated = {k: v for k, v in architecture.get("init_args", {}).items() if k in kept}
    return replace(blueprint.sized(**stated), make=kind)


def _usual_card(network: nn.Module, file: ModelFile) -> Card:
    if isinstance(network, Classifier):  # A loaded model, given as the architecture.
        return replace(network.card, mean=None, std=None)
    if not isinstance(network, Zoo):
        return Card()
    card = replace(network.usual_card(), exif_rotation=network.exif_rotation)
    card = replace(card, **file.settings.preprocessing)
    check_image_size(card)
    return card
