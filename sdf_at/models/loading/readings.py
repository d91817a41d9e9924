"""The ways to read a file: which of its weights, in which network, and what is left to guess."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch
from torch import nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.wide_resnet import DeepMindWideResNet
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.allowance import OverAllowanceError
from sdf_at.models.loading.blueprints import ARCHITECTURES, ZOOS, Blueprint
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.card_checks import blueprint_from_card, check_image_size
from sdf_at.models.loading.checkpoint_contents import is_averaged, precedence
from sdf_at.models.loading.class_paths import NeedsTrustError
from sdf_at.models.loading.inference import recognise, size_from_weights
from sdf_at.models.loading.names import blueprint_from_name
from sdf_at.models.loading.normalisations import (
    CIFAR10,
    CIFAR100,
    NONE,
    Normalisation,
    statistic_keys,
)
from sdf_at.models.loading.robustbench import RobustBench
from sdf_at.models.loading.state_dicts import Placement, Weights, place, some
from sdf_at.models.loading.weight_files import ModelFile
from sdf_at.models.loading.zoos import Timm, Torchvision


class UnknownArchitectureError(InputError):
    """The weights were read, but nothing says which network they belong to."""

    def __init__(self, message: str, card: Card) -> None:
        super().__init__(message)
        self.card = card


@dataclass(frozen=True)
class Reading:
    """One set of weights in one network.

    Attributes:
        name: The set's place in the file, such as `state_dict_ema`.
        network: Built from the blueprint. Readings may share it, so the weights are not yet in it.
        normalisation: The card's, or the first guess.
        unshown: What the file leaves open, by its names in `card.UNSHOWN`.
        names: All that a user may call it by, as a file may hold the same weights twice.
        assumes_size: Whether the card's image size is a zoo's, and not the file's.
    """

    name: str
    blueprint: Blueprint
    network: nn.Module
    weights: Weights
    card: Card
    normalisation: Normalisation = NONE
    unshown: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    names: tuple[str, ...] = ()
    assumes_size: bool = False


@dataclass(frozen=True)
class _Attempt:
    container: str
    blueprint: Blueprint
    network: nn.Module
    placement: Placement
    notes: list[str] = field(default_factory=list)


def readings_of(file: ModelFile, named: Blueprint | None, *, trusted: bool) -> list[Reading]:
    """At least one reading, the likeliest first."""
    if file.card is not None and not trusted:
        check_image_size(file.card)
    if named is None and file.card is not None and file.card.architecture is not None:
        attempts = [_as_the_card_says(file, file.card.architecture, trusted)]
    else:
        attempts = list(_attempts(file, named))
    if not (fitting := [attempt for attempt in attempts if attempt.placement.fits]):
        raise _refusal(file, attempts, is_named=named is not None)
    fitting.sort(key=lambda attempt: precedence(_full_name(attempt)))
    distinct: list[_Attempt] = []
    for attempt in fitting:
        if not any(_are_the_same(attempt, other) for other in distinct):
            distinct.append(attempt)
    containers = [attempt.container for attempt in distinct]
    unusable = [n for n in file.sets if is_averaged(n) and all(a.container != n for a in fitting)]
    readings = []
    for attempt in distinct:
        is_alone = attempt.container and containers.count(attempt.container) == 1
        name = attempt.container if is_alone else _full_name(attempt) or "top"
        notes = list(attempt.notes)
        if left_out := attempt.placement.beside + unusable:
            notes.append(
                f"The file also holds {some(left_out)}, which is no part of the network as it was "
                "read, and is left out."
            )
        twins = [other for other in fitting if _are_the_same(attempt, other)]
        names = (name, *(twin.container for twin in twins), *map(_full_name, twins))
        readings.append(replace(_reading(name, attempt, file, notes), names=names))
    return readings


def _as_the_card_says(file: ModelFile, architecture: dict[str, object], trusted: bool) -> _Attempt:
    ((container, weights),) = file.sets.items()
    blueprint, notes = blueprint_from_card(architecture, weights, trusted=trusted)
    try:
        network = blueprint.build()
    except OverAllowanceError as error:
        raise NeedsTrustError(f"by its card, {error}") from error
    placement = place(network, weights)[0]
    placement.check(network)
    return _Attempt(container, blueprint, network, placement, notes)


def _attempts(file: ModelFile, named: Blueprint | None) -> Iterator[_Attempt]:
    built: list[tuple[Blueprint, nn.Module]] = []
    # The largest first, as the others are most often copies of it, or no networks at all.
    for container, weights in sorted(file.sets.items(), key=lambda item: -len(item[1])):
        recognised = [
            (_as_named(found.blueprint, named), found.weights)
            for found in recognise(weights)
            if named is None or _is_a(found.blueprint, named)
        ]
        for blueprint, renamed in recognised:
            network = next((network for other, network in built if other == blueprint), None)
            if network is None:
                built.append((blueprint, network := blueprint.build()))
            yield from (_Attempt(container, blueprint, network, p) for p in place(network, renamed))
        if recognised:
            continue
        if not built:
            built += [size_from_weights(named, weights)] if named else _from_a_zoo(file, weights)
        for blueprint, network in built:
            notes = []
            if named is None and blueprint.make in ZOOS.values():
                zoo = f"{type(network).__name__.lower()}:{blueprint.args['name']}"
                notes = [f"The network is {zoo}, going by the trainer's settings in the file."]
            for placement in place(network, weights):
                yield _Attempt(container, blueprint, network, placement, notes)


def _is_a(found: Blueprint, named: Blueprint) -> bool:
    kinds = (found.make, named.make)
    return named.make in ARCHITECTURES.values() and issubclass(*kinds)  # type: ignore[arg-type]


def _as_named(found: Blueprint, named: Blueprint | None) -> Blueprint:
    """The weights decide the sizes. What they cannot show is as the name or its config has it."""
    if named is None:
        return found
    unshown = ("activation", "activated_shortcut", "dropout")
    given = {k: v for k, v in named.args.items() if k in named.typed or k in unshown}
    return replace(found.changed(**given), typed=named.typed)


def _from_a_zoo(file: ModelFile, weights: Weights) -> list[tuple[Blueprint, nn.Module]]:
    for name in file.settings.zoo_names:
        with suppress(InputError):
            limited = replace(blueprint_from_name(name), limit=weights)
            blueprint, network = size_from_weights(limited, weights)
            if any(placement.fits for placement in place(network, weights)):
                return [(blueprint, network)]
    return []


def _refusal(file: ModelFile, attempts: list[_Attempt], *, is_named: bool) -> InputError:
    largest = max(file.sets.values(), key=len)
    keys = list(largest)[:3]
    cause = f"its keys ({', '.join(keys)}...) match no known architecture."
    if attempts:
        nearest = max(attempts, key=lambda attempt: len(attempt.placement.weights))
        try:
            nearest.placement.check(nearest.network)
        except InputError as error:
            if is_named:
                return error
            cause = str(error)
    return UnknownArchitectureError(
        f"{cause} Give --architecture: timm:NAME, torchvision:NAME, robustbench:NAME, "
        "package.module:factory, or one of our classes, such as MobileNet.",
        file.card or Card(),
    )


def _full_name(attempt: _Attempt) -> str:
    return f"{attempt.container}.{attempt.placement.prefix}".strip(".")


def _are_the_same(one: _Attempt, other: _Attempt) -> bool:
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


def _reading(name: str, attempt: _Attempt, file: ModelFile, notes: list[str]) -> Reading:
    blueprint, network, stored = attempt.blueprint, attempt.network, attempt.placement.normalisation
    card = file.card or _usual_card(network, file)
    normalisation = NONE
    if card.mean is not None or card.std is not None:
        origin = "" if file.card else "the zoo's own"
        normalisation = Normalisation(tuple(card.mean or ()), tuple(card.std or ()), origin)
    can_be_guessed = ["normalisation"]
    if blueprint.make in ARCHITECTURES.values():
        can_be_guessed += filter(blueprint.takes, ("activation", "activated_shortcut"))
    if blueprint.make is Torchvision and blueprint.args["name"] in ("inception_v3", "googlenet"):
        can_be_guessed.append("transform_input")
    unshown = [question for question in can_be_guessed if question not in blueprint.typed]
    if file.card is not None:
        if stored is not None:
            raise InputError("it stores a mean and std among its weights, as well as a card.")
        unshown = [question for question in unshown if question in (card.assumed or ())]
        blueprint = _as_on_the_card(blueprint, card)
        network = network if blueprint == attempt.blueprint else blueprint.build()
    elif stored is not None or statistic_keys(dict(network.named_buffers())):
        unshown.remove("normalisation")
        normalisation = stored or NONE
    else:
        normalisation = file.settings.normalisation or _usual_for(blueprint) or normalisation
    weights = attempt.placement.weights
    is_stated = file.card is not None or "image_size" in file.settings.preprocessing
    reading = Reading(name, blueprint, network, weights, card, normalisation, tuple(unshown), notes)
    return replace(reading, assumes_size=card.image_size is not None and not is_stated)


def _as_on_the_card(blueprint: Blueprint, card: Card) -> Blueprint:
    """Naming a card's own class again must not lose the arguments that weights cannot show."""
    architecture = card.architecture or {}
    if blueprint.make not in ARCHITECTURES.values():
        return blueprint
    class_name = str(architecture.get("class_path")).rpartition(".")[2]
    if not _is_a(Blueprint(ARCHITECTURES.get(class_name, nn.Module)), blueprint):
        return blueprint
    stated = architecture.get("init_args", {})
    kept = {k: stated[k] for k in ("activation", "activated_shortcut") if k in stated}
    return replace(blueprint.sized(**kept), make=ARCHITECTURES[class_name])


def _usual_card(network: nn.Module, file: ModelFile) -> Card:
    if isinstance(network, Classifier):  # A loaded model, given as the architecture.
        return replace(network.card, mean=None, std=None)
    if not isinstance(network, Timm | Torchvision | RobustBench):
        return Card()
    card = replace(network.usual_card(), **file.settings.preprocessing)
    check_image_size(card)
    return card


def _usual_for(blueprint: Blueprint) -> Normalisation | None:
    """DeepMind's network and its copies normalise inside, by numbers that they do not store."""
    if blueprint.make is not DeepMindWideResNet or blueprint.args["channels"] != 3:
        return None
    return CIFAR100 if blueprint.args["classes"] == 100 else CIFAR10
