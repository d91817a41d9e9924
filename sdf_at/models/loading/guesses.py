"""Settle what a file leaves open, on images where there are some, and say what was decided."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import ACTIVATIONS
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.blueprints import Blueprint
from sdf_at.models.loading.normalisations import NONE, Normalisation, usual_normalisations
from sdf_at.models.loading.readings import Reading
from sdf_at.models.loading.state_dicts import load_into, some
from sdf_at.models.loading.trials import TRIAL_IMAGES, Answers, Finding, Question, Trial

# Raw weights fit their training images better than averaged ones do, and a natural teacher beats
# its robust student. So accuracy overrules a set's name only where that set is all but broken.
_LEAD_OF_OTHER_WEIGHTS = 0.2
_MOST_SETS_TRIED = 4

_SUBJECTS = {
    "weights": "which of its sets of weights is meant",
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

    def __init__(self, readings: Sequence[Reading]) -> None:
        self._readings = {reading.name: reading for reading in readings}
        self._first = first = readings[0]
        self._filled: tuple[str, Blueprint, nn.Module] | None = None
        self._preferred: list[Normalisation] = []
        self._rivals = [
            reading.name
            for reading in readings[:_MOST_SETS_TRIED]
            if (reading.blueprint, reading.unshown) == (first.blueprint, first.unshown)
        ]

    @classmethod
    def of(cls, model: Classifier) -> Self:
        """For a model that leaves nothing to guess."""
        card, network = model.card, model.network
        stated = Normalisation(tuple(card.mean or ()), tuple(card.std or ()))
        return cls([Reading("", Blueprint.of(network), network, {}, card, stated, (), model.notes)])

    @property
    def has_guesses(self) -> bool:
        """Whether `settle` has any use for images."""
        return len(self._rivals) > 1 or bool(self._first.unshown)

    @property
    def is_from_a_file(self) -> bool:
        return bool(self._first.weights)

    def leaves_open(self, question: str) -> bool:
        return question in self._first.unshown

    @cached_property
    def model(self) -> Classifier:
        """Under the first guesses, for its card and sizes. Score the one that `settle` gives."""
        return self._build({})

    def normalised(self, mean: Sequence[float] | None, std: Sequence[float] | None) -> Self:
        """With the user's normalisation in place of the file's, or of a guess."""
        given = Normalisation(tuple(mean or ()), tuple(std or ()))
        return type(self)(
            [
                replace(
                    reading,
                    normalisation=given,
                    unshown=tuple(name for name in reading.unshown if name != "normalisation"),
                )
                for reading in self._readings.values()
            ]
        )

    def with_arguments(self, arguments: Mapping[str, Any], *, certain: bool) -> Self:
        """With other values for arguments that change no weight. Uncertain ones stay guesses."""
        readings = []
        for reading in self._readings.values():
            if reading.blueprint.make is self._first.blueprint.make:
                blueprint = reading.blueprint.changed(**arguments)
                left = tuple(n for n in reading.unshown if not (certain and n in arguments))
                network = blueprint.build()
                reading = replace(reading, blueprint=blueprint, network=network, unshown=left)
            readings.append(reading)
        return type(self)(readings)

    def suggest(self, mean: Sequence[float], std: Sequence[float], origin: str) -> None:
        """Try this normalisation before the usual ones, should the first guess lose."""
        self._preferred.append(Normalisation(tuple(mean), tuple(std), origin))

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
            images: Training or validation images, never the ones to be scored. The trial runs on
                their device. With none, the likeliest answers are assumed.
            labels: Their classes, in the model's order.
            remedies: How the user of this command can give each answer.
            resizing: Whether images are brought to the size on the model's card.
        """
        findings, obstacle = (
            None,
            "with no training or validation images of its classes to try it on",
        )
        if self.has_guesses and images is not None and labels is not None and len(images):
            images, labels = images[:TRIAL_IMAGES], labels[:TRIAL_IMAGES]
            obstacle = f"as no candidate did better than chance on {len(images)} images"
            try:
                with torch.random.fork_rng(devices=[]):  # Building networks draws random numbers.
                    findings = Trial(self._build, images, labels).run(self._questions(images))
            except (RuntimeError, AssertionError, InputError):  # The caller will meet the cause.
                obstacle = "as the network could not be tried on the images"
        answers = {name: finding.answer for name, finding in (findings or {}).items()}
        model = self._build(answers)
        reading = self._reading(answers)
        model.notes = list(reading.notes)
        for name in ["weights"] * (len(self._readings) > 1) + list(reading.unshown):
            finding = (findings or {}).get(name)
            if finding is not None:
                outcome = _outcome(finding)
            else:
                reason = obstacle if name != "weights" or len(self._rivals) > 1 else "by its name"
                outcome = f"Assumed {_shown(self._first_answer(name))}, {reason}"
            subject = _SUBJECTS[name]
            if name == "weights":
                subject += f" ({some(list(self._readings))})"
            remedy = remedies.get(name, remedies["argument"])
            remedy = remedy.format(
                network=_name_of(model.network), kind=type(model.network).__name__, name=name
            )
            model.notes.append(f"The file does not show {subject}. {outcome}. To set it, {remedy}.")
        if resizing and reading.assumes_size:
            model.notes.append(
                f"The file does not show the images' size. Assumed {model.card.image_size}, as "
                "for the zoo's own weights. To set it, give --data.image_size."
            )
        model.assumed = [] if findings else list(reading.unshown)
        return model

    def _first_answer(self, name: str) -> Any:
        if name == "weights":
            return self._first.name
        if name == "normalisation":
            return self._first.normalisation
        return self._first.blueprint.value(name) or False

    def _questions(self, images: Tensor) -> dict[str, Question]:
        questions = {}
        if len(self._rivals) > 1:
            questions["weights"] = Question(self._rivals, _LEAD_OF_OTHER_WEIGHTS)
        # The normalisation comes last, as changing it needs no new network.
        for name in sorted(self._first.unshown, key=lambda name: name == "normalisation"):
            options: Sequence[Hashable] = ACTIVATIONS if name == "activation" else (False, True)
            if name == "normalisation":
                options = [
                    option
                    for option in (*self._preferred, *usual_normalisations(images))
                    if {len(option.mean), len(option.std)} <= {0, 1, images.shape[1]}
                ]
            questions[name] = Question(list(dict.fromkeys([self._first_answer(name), *options])))
        return questions

    def _reading(self, answers: Answers) -> Reading:
        return self._readings[str(answers.get("weights", self._first.name))]

    def _build(self, answers: Mapping[str, Any]) -> Classifier:
        reading = self._reading(answers)
        changes = {
            name: answer
            for name, answer in answers.items()
            if name not in ("weights", "normalisation") and answer != self._first_answer(name)
        }
        blueprint = reading.blueprint.changed(**changes)
        if self._filled is None or self._filled[:2] != (reading.name, blueprint):
            self._filled = None  # Let go of the last network before another is made.
            network = blueprint.build() if changes else reading.network
            if reading.weights:
                load_into(network, reading.weights)
            self._filled = reading.name, blueprint, network
        normalisation = answers.get("normalisation", reading.normalisation)
        mean, std = list(normalisation.mean) or None, list(normalisation.std) or None
        network = self._filled[2]
        if isinstance(network, Classifier):  # It must not normalise a second time.
            if mean is None and network.mean is not None and network.std is not None:
                mean, std = network.mean.tolist(), network.std.tolist()
            network = network.network
        return Classifier(network, replace(reading.card, mean=mean, std=std)).eval()


def _outcome(finding: Finding) -> str:
    right = f"{finding.accuracy:.0%} of {finding.images} training or validation images right"
    verb = "Assumed" if finding.beaten is None else "Chose"
    outcome = f"{verb} {_shown(finding.answer)}, which gets {right}"
    if finding.beaten is not None:
        outcome += f", against {finding.beaten_accuracy:.0%} with {_shown(finding.beaten)}"
    if finding.tied:
        names = [getattr(option, "origin", "") or _shown(option) for option in finding.tied]
        outcome += f". The trial did not rule out {'; '.join(names)}"
    return outcome


def _shown(answer: object) -> str:
    if isinstance(answer, bool):
        return str(answer).lower()
    return "none (pixels from 0 to 1)" if answer == NONE else str(answer)


def _name_of(network: nn.Module) -> str:
    """As `--architecture` takes it."""
    zoo_name = getattr(network, "init_args", {}).get("name")
    kind = type(network).__name__
    return f"{kind.lower()}:{zoo_name}" if zoo_name else kind
