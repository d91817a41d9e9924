"""Choose among candidate readings of a model by how many labelled images each gets right."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sdf_at._core.contact import clean_pass
from sdf_at._core.model_access import frozen

TRIAL_IMAGES = 512

# Candidates that are clearly behind on a few images never see the rest.
_STAGES = (32, 128, TRIAL_IMAGES)
_BATCH_SIZE = 32
_STANDARD_ERRORS = 3.0
_MOST_ROUNDS = 3
# Below this accuracy, several guesses may be wrong at once, so that mending one shows nothing.
_SUSPICIOUS_ACCURACY = 0.5

Answers = Mapping[str, Hashable]


@dataclass(frozen=True)
class Question:
    """`options` run from the likeliest down. A rival must lead by `least_lead` in accuracy."""

    options: Sequence[Hashable]
    least_lead: float = 0.02


@dataclass(frozen=True)
class Finding:
    """The accuracies of the answer and of the best option that it beat, on the same `images`.

    `tied` are the options that could not be told from it.
    """

    answer: Hashable
    tied: list[Hashable]
    accuracy: float
    beaten: Hashable | None
    beaten_accuracy: float
    images: int


class Trial:
    """Keeps the likeliest option unless another is clearly better, by a paired sign test.

    A mere maximum would tune the model to the images, and flatter it.
    """

    def __init__(
        self, build: Callable[[Answers], nn.Module], images: Tensor, labels: Tensor
    ) -> None:
        self._build, self._images, self._labels = build, images, labels.to(images.device)
        self._stages = sorted({min(count, len(labels)) for count in _STAGES})
        self._right: dict[frozenset[tuple[str, Hashable]], Tensor] = {}

    def run(self, questions: Mapping[str, Question]) -> dict[str, Finding] | None:
        """None if no candidate does better than chance. The last question varies fastest."""
        first = {name: question.options[0] for name, question in questions.items()}
        answers, findings = self._climb(questions, first)
        few, more = self._stages[0], self._stages[:2][-1]
        if len(questions) > 1 and self._accuracy(answers, more) < _SUSPICIOUS_ACCURACY:
            every = itertools.product(*(question.options for question in questions.values()))
            combinations = [dict(zip(questions, options, strict=True)) for options in every]
            best = max(combinations, key=lambda candidate: self._accuracy(candidate, few))
            if self._is_clearly_better(best, answers, more, 0.0):
                answers, findings = self._climb(questions, best)
        return findings if self._beats_chance(answers, more) else None

    def _climb(
        self, questions: Mapping[str, Question], start: Answers
    ) -> tuple[Answers, dict[str, Finding]]:
        """Answer one question at a time, until none changes."""
        answers, findings = dict(start), {}
        for _ in range(_MOST_ROUNDS):
            before = dict(answers)
            for name in reversed(list(questions)):
                findings[name] = self._race(name, questions[name], answers)
                answers[name] = findings[name].answer
            if answers == before:
                break
        return answers, findings

    def _race(self, name: str, question: Question, others: Answers) -> Finding:
        candidates = {option: {**others, name: option} for option in question.options}
        running, left_at = list(candidates), dict[Hashable, int]()
        for count in self._stages:
            leader = candidates[max(running, key=lambda o: self._accuracy(candidates[o], count))]
            for option in running:
                if self._is_clearly_better(leader, candidates[option], count, question.least_lead):
                    left_at[option] = count
            running = [option for option in running if option not in left_at]
            is_hopeless = count > self._stages[0] and not self._beats_chance(leader, count)
            if len(running) == 1 or is_hopeless:
                break
        answer, *tied = running
        # The comparison that a person wants is with what would have been assumed, if that lost.
        beaten = question.options[0] if question.options[0] in left_at else None
        if beaten is None and left_at:
            beaten = max(left_at, key=lambda o: self._accuracy(candidates[o], left_at[o]))
        images = count if beaten is None else left_at[beaten]
        accuracies = [
            self._accuracy(candidates[o], images) for o in (answer, beaten) if o is not None
        ]
        return Finding(answer, tied, accuracies[0], beaten, accuracies[-1], images)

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
        answers = [clean_pass(model, part).logits.argmax(1) for part in images.split(_BATCH_SIZE)]
    return torch.cat(answers).cpu() == labels.cpu()
