"""Settle what a file leaves open, on images where there are some, and say what was decided."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import ACTIVATIONS
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import Blueprint
from sdf_at.models.loading.candidates import Candidate
from sdf_at.models.loading.normalisations import Normalisation, usual_normalisations
from sdf_at.models.loading.selection import TRIAL_IMAGES, Choice, ModelSelection
from sdf_at.models.loading.state_dicts import load_into, some
from sdf_at.models.loading.zoos import Zoo

# Raw weights fit their training images better than averaged ones do, and a natural teacher beats
# its robust student. So accuracy overrules a set's name only where that set is all but broken.
_LEAST_LEADS = {"weights": 0.2}
_MOST_SETS_TRIED = 4

_SUBJECTS = {
    "weights": "which of its sets of weights is meant ({sets})",
    "normalisation": "the input's normalisation",
    "activation": "the activation",
    "activated_shortcut": "whether the shortcuts get the activated input",
    "transform_input": "whether the network rescales its input",
}
REMEDIES = {
    "weights": "add #NAME to the file's name",
    "normalisation": "give --mean and --std",
    "argument": "give --architecture {network},{name}=VALUE",
}


class OpenedModel:
    """A model whose weights are read, but whose guesses may still be tried on images."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self._candidates = {candidate.name: candidate for candidate in candidates}
        self._first = candidates[0]
        self._filled: tuple[str, Blueprint, nn.Module] | None = None
        self._suggested: list[Normalisation] = []

    @property
    def has_guesses(self) -> bool:
        """Whether `settle` has any use for images."""
        return len(self._comparable_sets()) > 1 or bool(self._first.unshown)

    @property
    def is_from_a_file(self) -> bool:
        return bool(self._first.placement.weights)

    def leaves_open(self, name: str) -> bool:
        return name in self._first.unshown

    @property
    def model(self) -> Classifier:
        """Under the first guesses, for its card and sizes. Score the one that `settle` gives."""
        return self._build({})

    def normalised(self, mean: Sequence[float] | None, std: Sequence[float] | None) -> Self:
        """Take the user's normalisation in place of the file's, or of a guess."""
        for candidate in self._candidates.values():
            candidate.normalisation = Normalisation.of(mean, std)
            candidate.unshown = [name for name in candidate.unshown if name != "normalisation"]
        return self

    def with_arguments(self, arguments: Mapping[str, Any], *, certain: bool) -> Self:
        """Take other values for arguments that change no weight. Uncertain ones stay guesses."""
        for one in self._candidates.values():
            if one.blueprint.make is self._first.blueprint.make:
                one.blueprint = one.blueprint.changed(**arguments)
                one.network = one.blueprint.build()
                one.unshown = [name for name in one.unshown if not (certain and name in arguments)]
        return self

    def suggest(self, mean: Sequence[float], std: Sequence[float], origin: str) -> None:
        """Try this normalisation before the usual ones, should the first guess lose."""
        self._suggested.append(Normalisation.of(mean, std, origin))

    def settle(
        self,
        images: Tensor | None = None,
        labels: Tensor | None = None,
        remedies: Mapping[str, str] = REMEDIES,
        *,
        resizing: bool = True,
    ) -> Classifier:
        """The model in eval mode, with a sentence in its `notes` for each guess.

        Args:
            images: Training or validation images, never the ones to be scored. The guesses are
                tried on their device. With none, the likeliest answers are assumed.
            labels: Their classes, in the model's order.
            remedies: How the user of this command can give each answer.
            resizing: Whether images are brought to the size on the model's card.
        """
        choices: dict[str, Choice] = {}
        obstacle = "with no training or validation images of its classes to try it on"
        if self.has_guesses and images is not None and labels is not None and len(images):
            images, labels = images[:TRIAL_IMAGES], labels[:TRIAL_IMAGES]
            obstacle = f"as no candidate did better than chance on {len(images)} images"
            try:
                with torch.random.fork_rng(devices=[]):  # Building networks draws random numbers.
                    selection = ModelSelection(self._build, images, labels, _LEAST_LEADS)
                    choices = selection.choose(self._options(images))
            except (RuntimeError, AssertionError, InputError):  # The caller will meet the cause.
                obstacle = "as the network could not be tried on the images"
        answers: dict[str, Any] = {name: choice.answer for name, choice in choices.items()}
        model, chosen = self._build(answers), self._chosen(answers)
        model.notes, model.assumed = list(chosen.notes), [] if choices else list(chosen.unshown)
        kind = type(model.network).__name__
        network = model.network.name if isinstance(model.network, Zoo) else kind
        for name in ["weights"] * (len(self._candidates) > 1) + chosen.unshown:
            by_name = name == "weights" and len(self._comparable_sets()) == 1
            outcome = f"Assumed {_shown(self._first_guess(name))}, "
            outcome += "by its name" if by_name else obstacle
            subject = _SUBJECTS[name].format(sets=some(list(self._candidates)))
            remedy = remedies.get(name, remedies["argument"])
            model.notes.append(
                f"The file does not show {subject}. "
                f"{_outcome(choices[name]) if name in choices else outcome}. "
                f"To set it, {remedy.format(network=network, kind=kind, name=name)}."
            )
        if resizing and chosen.assumes_size:
            model.notes.append(
                f"The file does not show the images' size. Assumed {model.card.image_size}, as "
                "for the zoo's own weights. To set it, give --data.image_size."
            )
        return model

    def _comparable_sets(self) -> list[str]:
        return [
            one.name
            for one in list(self._candidates.values())[:_MOST_SETS_TRIED]
            if (one.blueprint, one.unshown) == (self._first.blueprint, self._first.unshown)
        ]

    def _first_guess(self, name: str) -> Any:
        known = {"weights": self._first.name, "normalisation": self._first.normalisation}
        return known.get(name) or self._first.blueprint.value(name) or False

    def _options(self, images: Tensor) -> dict[str, list[Hashable]]:
        sets = self._comparable_sets()
        options: dict[str, Sequence[Hashable]] = {
            "weights": sets,
            "activation": ACTIVATIONS,
            "activated_shortcut": (False, True),
            "transform_input": (False, True),
            "normalisation": [  # It comes last, as changing it needs no new network.
                option
                for option in (*self._suggested, *usual_normalisations(images))
                if {len(option.mean), len(option.std)} <= {0, 1, images.shape[1]}
            ],
        }
        return {
            name: list(dict.fromkeys([self._first_guess(name), *values]))
            for name, values in options.items()
            if self.leaves_open(name) or (name == "weights" and len(sets) > 1)
        }

    def _chosen(self, answers: Mapping[str, Any]) -> Candidate:
        return self._candidates[answers.get("weights", self._first.name)]

    def _build(self, answers: Mapping[str, Any]) -> Classifier:
        chosen = self._chosen(answers)
        changes = {
            name: answer
            for name, answer in answers.items()
            if name not in ("weights", "normalisation") and answer != self._first_guess(name)
        }
        blueprint = chosen.blueprint.changed(**changes)
        if self._filled is None or self._filled[:2] != (chosen.name, blueprint):
            self._filled = None  # Let go of the last network before another is made.
            network = blueprint.build() if changes else chosen.network
            if chosen.placement.weights:
                load_into(network, chosen.placement.weights)
            self._filled = chosen.name, blueprint, network
        normalisation = answers.get("normalisation", chosen.normalisation)
        mean, std = list(normalisation.mean) or None, list(normalisation.std) or None
        network = self._filled[2]
        if isinstance(network, Classifier):  # It must not normalise a second time.
            if mean is None and network.mean is not None and network.std is not None:
                mean, std = network.mean.tolist(), network.std.tolist()
            network = network.network
        return Classifier(network, replace(chosen.card, mean=mean, std=std)).eval()


def _outcome(choice: Choice) -> str:
    right = f"{choice.accuracy:.0%} of {choice.images} training or validation images right"
    verb = "Assumed" if choice.beaten is None else "Chose"
    outcome = f"{verb} {_shown(choice.answer)}, which gets {right}"
    if choice.beaten is not None:
        outcome += f", against {choice.beaten_accuracy:.0%} with {_shown(choice.beaten)}"
    if choice.tied:
        names = [getattr(option, "origin", "") or _shown(option) for option in choice.tied]
        outcome += f". The images did not rule out {'; '.join(names)}"
    return outcome


def _shown(answer: object) -> str:
    if isinstance(answer, bool):
        return str(answer).lower()
    return "none (pixels from 0 to 1)" if answer == Normalisation() else str(answer)
