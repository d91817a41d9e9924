"""What each step of the adversarial phase trains against: which threat model, how far, how hard.

Every process decides from counts that are summed over all, so they all decide alike.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import torch
from lightning import Trainer
from torch import Tensor, nn

from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import frozen
from sdf_at._core.threat import ThreatModel
from sdf_at.attacks.pgd import is_fooled_within
from sdf_at.attacks.steps.problem import Problem
from sdf_at.evaluation import wilson_interval
from sdf_at.evaluation.conditions import uncompiled
from sdf_at.training.adversaries import Adversary, Examples
from sdf_at.training.context import Attack
from sdf_at.training.streams import ends_the_epoch

_STEPS_BETWEEN_CHECKS, _CHECKED_IMAGES, _LEAST_STRONGER_STEPS = 25, 96, 10
_MEMORY = 0.7  # Of earlier counts, at each update.
# Of the images that the stronger attack fools, the adversary may miss this fraction. A fraction of
# those, and not of all images, means the same on an easy task as on a hard one.
_MOST_MISSED = 0.12
_MISSED_IN_A_COLLAPSE = 0.35  # Of all images: catastrophic overfitting.
_ROUNDING = 1.01  # An example within this multiple of the radius is inside the ball.
_LEAST_ERROR = 0.02  # So that a threat model whose adversary fools nothing still gets turns.


@dataclass
class AdaptiveSteps:
    """`steps` is the adversary's present number. The others are running counts of images."""

    steps: int
    fooled: float = 0.0
    missed: float = 0.0

    def update(self, by_adversary: int, by_stronger: int, most: int) -> None:
        """Take in how many of a check's images each attack fooled."""
        self.fooled = _MEMORY * self.fooled + by_stronger
        self.missed = _MEMORY * self.missed + by_stronger - by_adversary
        missed, fooled = max(round(self.missed), 0), round(self.fooled)
        if missed and wilson_interval(missed, fooled)[0] > _MOST_MISSED and self.steps < most:
            self.steps, self.fooled, self.missed = min(max(2 * self.steps, 3), most), 0.0, 0.0


@dataclass
class ThreatTurns:
    """Each threat model gets batches in proportion to the model's running error against it.

    E-AT (Croce and Hein, 2022) draws at random. Here the one that is owed most goes next, which
    needs no random state.

    >>> turns = ThreatTurns.among(2)
    >>> turns.update(wrong=[75, 25], seen=[100, 100])
    >>> [turns.take() for _ in range(8)].count(0)
    6
    """

    wrong: list[float]
    seen: list[float]
    owed: list[float]

    @classmethod
    def among(cls, count: int) -> Self:
        return cls([0.0] * count, [0.0] * count, [0.0] * count)

    @property
    def shares(self) -> list[float]:
        counts = zip(self.wrong, self.seen, strict=True)
        errors = [max(wrong / seen, _LEAST_ERROR) if seen else 1.0 for wrong, seen in counts]
        return [error / sum(errors) for error in errors]

    def take(self) -> int:
        self.owed = [owed + share for owed, share in zip(self.owed, self.shares, strict=True)]
        turn = self.owed.index(max(self.owed))
        self.owed[turn] -= 1
        return turn

    def update(self, wrong: Sequence[int], seen: Sequence[int]) -> None:
        """Take in the counts of examples since the last update."""
        self.wrong = [_MEMORY * old + new for old, new in zip(self.wrong, wrong, strict=True)]
        self.seen = [_MEMORY * old + new for old, new in zip(self.seen, seen, strict=True)]


@dataclass
class Track:
    """One threat model's adversary. `good_weights` are those of the last check that it passed."""

    threat: ThreatModel
    adversary: Adversary
    adaptive: AdaptiveSteps
    is_check_due: bool = False
    good_weights: dict[str, Tensor] = field(default_factory=dict)


class Curriculum:
    """The turns of the threat models, the ramp of the radius, and the adversaries' steps."""

    def __init__(
        self,
        threats: Sequence[ThreatModel],
        adversaries: Sequence[Adversary],
        ramp: float,
        most_steps: int,
    ) -> None:
        self._ramp, self._most_steps = ramp, most_steps
        self.tracks = [
            Track(threat, adversary, AdaptiveSteps(adversary.first_steps))
            for threat, adversary in zip(threats, adversaries, strict=True)
        ]
        self._turns, self._turn = ThreatTurns.among(len(threats)), 0
        self._errors: Tensor | None = None  # Examples wrong and seen, by turn, in this process.
        # An adversary whose steps cannot change is refused now.
        at_most = [copy.copy(one).with_steps(most_steps) for one in adversaries if most_steps]
        self.seeks_boundaries = all(one.seeks_boundaries for one in [*adversaries, *at_most])

    def attack_of(self, examples: Examples) -> Attack:
        """An objective that reads distances is refused at once, and not when the steps rise."""
        if self.seeks_boundaries:
            return examples.attack
        return replace(examples.attack, find_crossing=None)

    def ramp_at(self, progress: float) -> float:
        return min(progress / self._ramp, 1.0) if self._ramp else 1.0

    def take_turn(self, trainer: Trainer, batch_idx: int) -> tuple[ThreatModel, Adversary]:
        for track in self.tracks:
            if batch_idx == 0:
                track.good_weights = {}  # No checkpoint holds them, and a resume must end alike.
            if self._most_steps and _begins_a_period(trainer, batch_idx):
                track.is_check_due = True
        self._turn = self._turns.take()
        track = self.tracks[self._turn]
        if self._most_steps:
            return track.threat, track.adversary.with_steps(track.adaptive.steps)
        return track.threat, track.adversary

    def metrics(self, examples: Examples, ramp: float) -> dict[str, Tensor | float]:
        """Those of this turn. A key that names no norm is the first adversary's."""
        track, metrics = self.tracks[self._turn], dict[str, Tensor | float]()
        own: dict[str, Tensor | float] = {"mean_norm": examples.norm.mean()}
        if self._most_steps:
            own["steps"] = track.adaptive.steps
        if self._ramp:
            metrics["adversary/ramp"] = ramp
        if self._turn == 0:
            metrics |= {f"adversary/{name}": value for name, value in own.items()}
        if len(self.tracks) > 1:
            metrics |= {f"adversary/{track.threat.norm}/{name}": own[name] for name in own}
            for other, share in zip(self.tracks, self._turns.shares, strict=True):
                metrics[f"adversary/{other.threat.norm}/share"] = share
        return metrics

    def check_adversary(
        self,
        trainer: Trainer,
        model: nn.Module,
        adversary: Adversary,
        images: Tensor,
        examples: Examples,
        classes: Tensor,
    ) -> Examples:
        """Now and then, give the adversary more steps if a longer attack fools more images.

        Returns the examples, with the passes of the check added to theirs.
        """
        track = self.tracks[self._turn]
        if not track.is_check_due:
            return examples
        track.is_check_due = False
        own = slice(math.ceil(_CHECKED_IMAGES / trainer.world_size))
        counted = CountedModel(model)
        radius = adversary.context.ramp * adversary.reach
        steps = max(_LEAST_STRONGER_STEPS, 2 * track.adaptive.steps)
        with frozen(model), uncompiled():
            box = track.threat.domain
            problem = Problem.of(counted, images[own], classes[own], adversary.norm, domain=box)
            by_adversary = counted(examples.images[own]).argmax(1) != classes[own]
            by_stronger = is_fooled_within(problem, radius, steps)
            # An example outside the ball, as N-FGSM's are, can fool a network that hides its
            # gradients inside. There, as many steps of the stronger attack stand in for it.
            if (outside := examples.norm[own] > _ROUNDING * radius).any():
                by_as_many = is_fooled_within(problem, radius, track.adaptive.steps)
                by_adversary &= by_as_many | ~outside
        counts = torch.stack([by_adversary, by_stronger, torch.ones_like(by_stronger)]).sum(1)
        self._adapt(trainer, model, *trainer.strategy.reduce(counts, reduce_op="sum").tolist())
        return examples._replace(
            forwards=examples.forwards + counted.forwards / len(images),
            backwards=examples.backwards + counted.backwards / len(images),
        )

    def _adapt(
        self, trainer: Trainer, model: nn.Module, by_adversary: int, by_stronger: int, images: int
    ) -> None:
        track = self.tracks[self._turn]
        before, missed = track.adaptive.steps, by_stronger - by_adversary
        track.adaptive.update(by_adversary, by_stronger, self._most_steps)
        has_collapsed = missed > 0 and wilson_interval(missed, images)[0] > _MISSED_IN_A_COLLAPSE
        if not has_collapsed:
            track.good_weights = {key: value.clone() for key, value in model.state_dict().items()}
        if track.adaptive.steps == before:
            return
        message = (
            f"The adversary in {track.adversary.norm} fell behind a stronger attack, and now takes "
            f"{track.adaptive.steps} steps."
        )
        if has_collapsed and track.good_weights:
            model.load_state_dict(track.good_weights)
            torch.clear_autocast_cache()
            message += " Training goes on from the weights of the last check that it passed."
        trainer.lightning_module.print(message)

    def count_errors(self, trainer: Trainer, wrong: Tensor, batch_idx: int) -> dict[str, Tensor]:
        """For the turns. Counts stay on the device until a period ends. Returns what to log."""
        if len(self.tracks) == 1:
            return {}
        if self._errors is None:
            self._errors = wrong.new_zeros(2, len(self.tracks), dtype=torch.long)
        self._errors[0, self._turn].add_(wrong.sum())
        self._errors[1, self._turn].add_(len(wrong))
        if ends_the_epoch(trainer, batch_idx) or _begins_a_period(trainer, batch_idx + 1):
            self._turns.update(*trainer.strategy.reduce(self._errors, reduce_op="sum").tolist())
            self._errors = None
        return {f"adversary/{self.tracks[self._turn].threat.norm}/error": wrong.float().mean()}

    def state_dict(self) -> dict[str, Any]:
        return {
            "further_norms": [track.threat.norm for track in self.tracks[1:]],
            "steps": [asdict(track.adaptive) for track in self.tracks if self._most_steps],
            "turns": asdict(self._turns),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With other threat models than before, only the first adversary keeps its steps."""
        stored_steps = state["steps"][:1]
        if state["further_norms"] == [track.threat.norm for track in self.tracks[1:]]:
            stored_steps, self._turns = state["steps"], ThreatTurns(**state["turns"])
        for track, values in zip(self.tracks, stored_steps, strict=False):
            steps = max(min(values["steps"], self._most_steps), track.adaptive.steps)
            track.adaptive = AdaptiveSteps(**values | {"steps": steps})


def _begins_a_period(trainer: Trainer, batch_idx: int) -> bool:
    return batch_idx % (_STEPS_BETWEEN_CHECKS * trainer.accumulate_grad_batches) == 0
