"""The checks that a robust accuracy must pass to mean what it says.

They follow Carlini et al., "On Evaluating Adversarial Robustness", and Pintor et al., "Indicators
of Attack Failure".
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Self

from torch import Tensor

from sdf_at._core.norms import NormName, format_radius

_NEGLIGIBLE = 0.002  # The fraction of images that AutoAttack lets Square break without a warning.
_BY_ROUNDING = 0.02  # So many examples may lie close enough to the boundary to change sides.
_STANDARD_ERRORS = 3
_ADAPT = "give --surrogate a copy of the model without the step that hides them"

# A failure of these says that attacks may have missed examples, so it cannot touch a figure of 0%.
_OF_ATTACKS = {
    "finite_gradients": "Gradients are finite",
    "nonzero_gradients": "Gradients are not zero",
    "finite_differences": "Gradients agree with finite differences",
    "unbounded_attack": "An unbounded attack always succeeds",
    "monotone": "Accuracy never rises with the radius",
    "noise": "Noise does not beat the gradient attacks",
    "black_box": "Square does not beat the gradient attacks",
}
_CLAIMS = _OF_ATTACKS | {
    "batch": "Answers do not depend on the batch",
    "earlier_calls": "Answers do not depend on earlier calls",
    "chance": "Answers do not depend on chance",
    "unchanged": "Weights and buffers are unchanged afterwards",
    "answers": "The model gives more than one answer",
    "channel_order": "Reversing the channels does not help",
    "classes": "The images cover the classes",
}


@dataclass(frozen=True)
class Check:
    """`passed` is None if it could not be made. `alarm` explains a failure, and its remedy."""

    name: str
    claim: str
    passed: bool | None
    alarm: str = ""

    @property
    def is_of_attacks(self) -> bool:
        return self.name in _OF_ATTACKS


@dataclass(frozen=True)
class Tally:
    """Of the images that were `tried`, how many `failed`."""

    failed: int = 0
    tried: int = 0

    @classmethod
    def of(cls, failed: Tensor) -> Self:
        return cls(int(failed.sum()), failed.numel())

    def exceeds(self, fraction: float = 0.0) -> bool | None:
        return self.failed > fraction * self.tried if self.tried else None

    def __str__(self) -> str:
        return f"{self.failed} of {self.tried}"


_UNTRIED = Tally()


@dataclass
class Evidence:
    """Each tally is named for its failure. `reversed_predicted` are the answers to BGR images."""

    predicted: Tensor
    labels: Tensor
    reversed_predicted: Tensor | None
    not_finite: Tally
    zero: Tally
    inexact: Tally = _UNTRIED
    unfooled: Tally = _UNTRIED
    noise: Tally = _UNTRIED
    batch_dependent: Tally = _UNTRIED
    random: Tally = _UNTRIED
    stateful: Tally = _UNTRIED
    changed: Tally = _UNTRIED


def _check(name: str, failed: bool | None, alarm: str = "") -> Check:
    return Check(name, _CLAIMS[name], None if failed is None else not failed, alarm * bool(failed))


def whole_checklist(checks: Iterable[Check]) -> list[Check]:
    """Every check once, in order. Where several measurements made one, a failure decides."""
    made = sorted(checks, key=lambda check: (check.passed is None, bool(check.passed)))
    return [next((c for c in made if c.name == name), _check(name, None)) for name in _CLAIMS]


def alarms(checks: Iterable[Check]) -> list[str]:
    return [check.alarm for check in checks if check.alarm]


def model_checks(found: Evidence) -> list[Check]:
    return [
        _check(
            "finite_gradients",
            found.not_finite.exceeds(_NEGLIGIBLE),
            f"The gradient is NaN or infinite at or near {found.not_finite} images, so attacks "
            "overstate robustness: add a small constant inside each root, logarithm and division.",
        ),
        _check(
            "nonzero_gradients",
            found.zero.exceeds(_NEGLIGIBLE),
            f"The gradient is zero at {found.zero} images, and such masked gradients make attacks "
            f"overstate robustness: {_ADAPT}.",
        ),
        _check(
            "finite_differences",
            found.inexact.exceeds(0.5),
            f"The gradient disagrees with finite differences at {found.inexact} sampled images, so "
            "it may lead attacks astray: look for detach or a custom backward pass, or, if the "
            "model rounds coarsely, confirm the figure with an attack that is made for it.",
        ),
        _check(
            "unbounded_attack",
            found.unfooled.exceeds(_NEGLIGIBLE),
            f"With no limit on the radius, SDF still failed on {found.unfooled} sampled images, "
            f"which points to masked gradients and not to robustness: {_ADAPT}.",
        ),
        _check(
            "noise",
            found.noise.exceeds(0.25),
            f"Random noise fooled {found.noise} sampled images at half the distance that SDF "
            f"needed, which points to masked gradients: {_ADAPT}.",
        ),
        _check(
            "batch",
            found.batch_dependent.exceeds(),
            "An image's answer depends on the rest of its batch, so the figures change with the "
            "batch size: use running statistics in batch norm, and none of the whole batch.",
        ),
        _check(
            "earlier_calls",
            found.stateful.exceeds(),
            "An answer depends on earlier calls, so an example may not fool the model twice: reset "
            "its state, such as a memory or a generator of its own, at the start of forward.",
        ),
        _check(
            "chance",
            found.random.exceeds(),
            "Answers depend on chance, and standard attacks overstate a random model's robustness: "
            "confirm the figure with an attack that is made for it, or with the noise turned off.",
        ),
        check_unchanged(bool(found.changed.failed)),
    ]


def check_unchanged(changed: bool) -> Check:
    return _check(
        "unchanged",
        changed,
        "The model's weights or buffers changed while it was measured, so the figures are of no "
        "one model: make it update nothing in eval mode.",
    )


def check_answers(found: Evidence) -> Check:
    """A good model on lopsided data also gives mostly one answer, but knows the other classes."""
    commonest, count = int(found.predicted.mode().values), len(found.labels)
    is_same = found.predicted == commonest
    same, of_other_classes = int(is_same.sum()), Tally.of(is_same[found.labels != commonest])
    is_constant = same >= 0.95 * count and of_other_classes.exceeds(0.75)
    return _check(
        "answers",
        is_constant if of_other_classes.tried > 1 and count >= 10 else None,
        f"The model gives the same answer to {same} of {count} images, so its accuracy is only "
        "that class's frequency: check its normalisation, and that training did not collapse.",
    )


def check_channel_order(found: Evidence) -> Check:
    """By a paired sign test."""
    if found.reversed_predicted is None:
        return _check("channel_order", None)
    given, flipped = found.predicted == found.labels, found.reversed_predicted == found.labels
    lead, disagreements = int(flipped.sum() - given.sum()), int((given != flipped).sum())
    return _check(
        "channel_order",
        lead > _STANDARD_ERRORS * math.sqrt(disagreements),
        f"With the channel order reversed the model gets {int(flipped.sum())} images right, not "
        f"{int(given.sum())}, so it expects BGR: give a factory whose model takes images.flip(1).",
    )


def check_classes_covered(labels: Tensor, classes: int) -> Check:
    """Against what a random sample of evenly spread classes would miss."""
    present, chance_to_miss = len(labels.unique()), (1 - 1 / classes) ** len(labels)
    expected = classes * chance_to_miss
    by_chance = expected + _STANDARD_ERRORS * math.sqrt(expected * (1 - chance_to_miss)) + 0.5
    # With many classes and few images, most are missed anyway, and it is repeats that tell.
    return _check(
        "classes",
        classes - present > by_chance or present < (classes - expected) / 3,
        f"The {len(labels)} images are of only {present} of the {classes} classes, so the figures "
        "may not hold for the others: shuffle the data if it is sorted, or measure more of it.",
    )


def check_black_box(norm: NormName, wins: Mapping[float, Tally], images: int) -> Check:
    """`wins` count, at each radius, the images that Square broke after gradient attacks failed."""
    radius, most = max(wins.items(), key=lambda item: (item[1].failed, item[1].tried))
    is_many = most.failed > max(1, _NEGLIGIBLE * images)
    return _check(
        "black_box",
        is_many if most.tried else None,
        f"At {format_radius(norm, radius)}, Square broke {most} images that gradient attacks "
        f"could not, which points to masked gradients: {_ADAPT}.",
    )


def check_monotone(
    norm: NormName, robust: Mapping[float, Tensor], attacked_afresh: Iterable[float]
) -> Check:
    """Image by image. A radius that took over a larger one's survivors can show nothing."""
    afresh = set(attacked_afresh)
    rises = [
        (int((robust[larger] & ~robust[smaller]).sum()), smaller, larger)
        for smaller, larger in combinations(sorted(robust), 2)
        if smaller in afresh
    ]
    if not rises:
        return _check("monotone", None)
    rise, smaller, larger = max(rises)
    return _check(
        "monotone",
        rise > max(1, _BY_ROUNDING * len(robust[larger])),
        f"{rise} images survived at {format_radius(norm, larger)} and fell at "
        f"{format_radius(norm, smaller)}, so the attacks get lost in the larger ball: go by the "
        "worst case, and try an attack with smaller steps.",
    )


def check_verdicts_repeat(reversals: Tally) -> Check:
    """Of the examples that were classified again once all the attacks were done."""
    return _check(
        "earlier_calls",
        reversals.failed > max(1, _BY_ROUNDING * reversals.tried) if reversals.tried else None,
        f"{reversals} images got another verdict when they were classified again after the "
        "attacks, so answers depend on earlier calls or on the batch: reset the model's state at "
        "the start of forward.",
    )
