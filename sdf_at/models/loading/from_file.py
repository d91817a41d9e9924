"""A file's classifier. What neither the file, a named zoo nor the user states is asked for."""

from dataclasses import dataclass, replace

from torch import nn

from sdf_at._core.errors import InputError
from sdf_at._core.text import printable
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import Blueprint
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.card_checks import check_image_size
from sdf_at.models.loading.checkpoint_contents import has_learnt_tensors
from sdf_at.models.loading.fitting import Fit, find_fits
from sdf_at.models.loading.questions import (
    Answers,
    Questions,
    about_arguments,
    about_normalisation,
    not_stated,
    whole_answers,
)
from sdf_at.models.loading.state_dicts import Normalisation, load_into, some, statistic_keys
from sdf_at.models.loading.weight_files import ModelFile
from sdf_at.models.loading.zoos import Zoo

_MOST_SETS_OFFERED = 6


@dataclass(frozen=True)
class Given:
    """What the user said about a file: its `name`, the `key` after a `#`, and so on.

    `card` is that of a loaded model which was given as the architecture.
    """

    name: str
    key: str
    architecture: Blueprint | None
    normalisation: Normalisation | None
    trusted: bool
    card: Card | None = None


def from_file(file: ModelFile, given: Given) -> Classifier:
    if file.card is not None and not given.trusted:
        check_image_size(file.card)
    fits = find_fits(file, given.architecture, given.trusted)
    fit = _chosen(fits, file, given)
    card = _card(fit, file, given)
    if card is None or about_arguments(fit.blueprint):
        raise not_stated(_questions(fit, file, given), {})
    load_into(fit.network, fit.placement.weights)
    model = Classifier(fit.network, card)

    answered = {*(given.architecture.typed if given.architecture else ())}
    answered |= {"normalisation"} if given.normalisation else set()
    if assumed := [name for name in card.assumed or () if name not in answered]:
        model.card = replace(model.card, assumed=assumed)
        model.notes.append(
            f"The card's {' and '.join(assumed)} came from a guess by the release that exported "
            "it. Export it again with the true --mean, --std and --architecture."
        )
    return model


def _chosen(fits: list[Fit], file: ModelFile, given: Given) -> Fit:
    """No learnt tensor is left out, unless the user has named the part that is meant."""
    distinct: list[Fit] = []
    for fit in fits:
        is_meant = given.key in ("", fit.set_name, fit.key)
        if is_meant and not any(map(fit.is_copy_of, distinct)):
            distinct.append(fit)
    if not distinct:
        keys = some([fit.key for fit in fits])
        raise InputError(f"it has no set of weights named {given.key!r}, only {keys}.")
    first, *others = [fit for fit in distinct if fit.key == given.key] or distinct

    left_out = [fit.key for fit in others]
    if given.key != first.key:
        left_out += sorted(first.placement.beside)
    if not given.key:
        unused = file.sets.keys() - {fit.set_name for fit in fits}
        left_out += sorted(name or "top" for name in unused if has_learnt_tensors(file.sets[name]))
    if not left_out:
        return first

    def questions_with(fit: Fit) -> Questions:
        answer: Answers = {f"{printable(fit.key)} alone": {"source": f"{given.name}#{fit.key}"}}
        subject = f"whether {first.key} is the model, beside {some(left_out)}"
        return {subject: answer} | _questions(fit, file, given)

    further = (whole_answers(questions_with(fit)) for fit in others[:_MOST_SETS_OFFERED])
    raise not_stated(questions_with(first), dict(next(iter(one.items())) for one in further))


def _questions(fit: Fit, file: ModelFile, given: Given) -> Questions:
    questions = about_arguments(fit.blueprint)
    if _card(fit, file, given) is None:
        questions |= about_normalisation(fit.network)
    return questions


def _card(fit: Fit, file: ModelFile, given: Given) -> Card | None:
    """None if nothing states the normalisation."""
    network, stored, settings = fit.network, fit.placement.normalisation, file.settings
    if file.card is not None and stored is not None:
        raise InputError("it stores a mean and std among its weights, as well as a card.")
    if card := file.card or given.card:
        is_stated = True
    elif isinstance(network, Zoo) and (given.architecture or settings.is_timms):
        card = replace(network.usual_card(), **settings.preprocessing)
        is_stated = network.states_normalisation
    else:
        preprocessing = settings.preprocessing if isinstance(network, Zoo) else {}
        card, is_stated = Card(**preprocessing), False
    if not given.trusted and "image_size" in settings.preprocessing:
        check_image_size(card)

    if _normalises_itself(network):
        is_stated = True
    else:
        stored = stored or settings.normalisation
    if normalisation := given.normalisation or stored:
        return replace(card, mean=normalisation.mean, std=normalisation.std)
    return card if is_stated else None


def _normalises_itself(network: nn.Module) -> bool:
    return bool(statistic_keys(dict(network.named_buffers())))
