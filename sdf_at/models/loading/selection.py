"""Choose among guesses about a model by their accuracy on labelled images."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sdf_at._core.contact import clean_pass
from sdf_at._core.model_access import frozen

TRIAL_IMAGES = 512

# Options that are clearly behind on a few images never see the rest.
_STAGES = (32, 128, TRIAL_IMAGES)
_BATCH_SIZE = 32
_STANDARD_ERRORS = 3.0
_LEAST_LEAD = 0.02
_MOST_ROUNDS = 3
# Below this accuracy, several guesses may be wrong at once, so that mending one shows nothing.
_SUSPICIOUS_ACCURACY = 0.5

Answers = Mapping[str, Hashable]
Options = Mapping[str, Sequence[Hashable]]


class Choice(NamedTuple):
    """The accuracies of the answer and of the best option that it beat, on the same `images`.

    `tied` are the options that could not be told from it.
    """

    answer: Hashable
    tied: list[Hashable]
    accuracy: float
    beaten: Hashable | None
    beaten_accuracy: float
    images: int


class ModelSelection:
    """Keeps the likeliest option unless another is clearly better, by a paired sign test.

    A mere maximum would tune the model to the images, and flatter it. `least_leads` names the
    guesses where an option needs more than the usual lead in accuracy.
    """

    def __init__(
        self,
        build: Callable[[Answers], nn.Module],
        images: Tensor,
        labels: Tensor,
        least_leads: Mapping[str, float],
    ) -> None:
        self._build, self._images, self._labels = build, images, labels.to(images.device)
        self._least_leads = least_leads
        self._stages = sorted({min(count, len(labels)) for count in _STAGES})
        self._right: dict[frozenset[tuple[str, Hashable]], Tensor] = {}

    def choose(self, options: Options) -> dict[str, Choice]:
        """Each guess lists its options from the likeliest down. Empty if nothing beats chance."""
        answers, choices = self._ascend(options, {name: one[0] for name, one in options.items()})
        few, more = self._stages[0], self._stages[:2][-1]
        if len(options) > 1 and self._accuracy(answers, more) < _SUSPICIOUS_ACCURACY:
            every = itertools.product(*options.values())
            grid = (dict(zip(options, values, strict=True)) for values in every)
            best = max(grid, key=lambda point: self._accuracy(point, few))
            if self._is_clearly_better(best, answers, more, 0.0):
                answers, choices = self._ascend(options, best)
        return choices if self._beats_chance(answers, more) else {}

    def _ascend(self, options: Options, answers: Answers) -> tuple[Answers, dict[str, Choice]]:
        """Coordinate ascent: decide one guess at a time, the last first, until none changes."""
        choices = {}
        for _ in range(_MOST_ROUNDS):
            before = answers
            for name in reversed(list(options)):
                choices[name] = self._eliminate(name, options[name], answers)
                answers = {**answers, name: choices[name].answer}
            if answers == before:
                break
        return answers, choices

    def _eliminate(self, name: str, options: Sequence[Hashable], others: Answers) -> Choice:
        points = {option: {**others, name: option} for option in options}
        running, left_at = list(points), dict[Hashable, int]()
        lead = self._least_leads.get(name, _LEAST_LEAD)
        for count in self._stages:
            leader = points[max(running, key=lambda o: self._accuracy(points[o], count))]
            for option in running:
                if self._is_clearly_better(leader, points[option], count, lead):
                    left_at[option] = count
            running = [option for option in running if option not in left_at]
            is_hopeless = count > self._stages[0] and not self._beats_chance(leader, count)
            if len(running) == 1 or is_hopeless:
                break
        answer, *tied = running
        # The comparison that a person wants is with what would have been assumed, if that lost.
        losers = options[:1] if options[0] in left_at else left_at
        beaten = max(losers, key=lambda o: self._accuracy(points[o], left_at[o]), default=None)
        count = left_at.get(beaten, count)
        accuracies = [self._accuracy(points[o], count) for o in (answer, beaten) if o is not None]
        return Choice(answer, tied, accuracies[0], beaten, accuracies[-1], count)

    def _is_clearly_better(self, one: Answers, other: Answers, count: int, least: float) -> bool:
        ours, theirs = self._is_right(one, count), self._is_right(other, count)
        lead, disagreements = int(ours.sum() - theirs.sum()), int((ours != theirs).sum())
        return lead > max(_STANDARD_ERRORS * math.sqrt(disagreements), least * count)

    def _beats_chance(self, answers: Answers, count: int) -> bool:
        chance = int(self._labels[:count].unique(return_counts=True)[1].max()) / count
        margin = _STANDARD_ERRORS * math.sqrt(chance * (1 - chance) / count)
        return self._accuracy(answers, count) > chance + margin

    def _accuracy(self, answers: Answers, count: int) -> float:
        return float(self._is_right(answers, count).float().mean())

    def _is_right(self, answers: Answers, count: int) -> Tensor:
        key = frozenset(answers.items())
        known = self._right.get(key, torch.empty(0, dtype=torch.bool))
        if len(known) < count:
            model = self._build(answers).to(self._images.device)
            images, labels = self._images[len(known) : count], self._labels[len(known) : count]
            known = self._right[key] = torch.cat([known, is_right(model, images, labels)])
        return known[:count]


def is_right(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """For each image, on the CPU."""
    with frozen(model):
        answers = [clean_pass(model, part)[1].argmax(1) for part in images.split(_BATCH_SIZE)]
    return torch.cat(answers).cpu() == labels.cpu()
