"""Which images survive at one ε, as attack follows attack."""

from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.norms import distance_between
from sdf_at.evaluation.autoattack import Member
from sdf_at.evaluation.checklist import Tally
from sdf_at.evaluation.own_attacks import OwnAttack
from sdf_at.evaluation.target import AttackTarget
from sdf_at.evaluation.verdict import ALREADY_WRONG

_ROUNDING, _STRAY = 1e-6, 1e-5


class Survivors:
    """Holds each image's most harmful point within ε. `pending` marks those still to be broken.

    The survivors of a `larger` ε are `inherited`, unless they are to be attacked `afresh`.
    """

    def __init__(
        self, target: AttackTarget, epsilon: float, larger: Self | None, afresh: bool = False
    ) -> None:
        self._target, self.epsilon = target, epsilon
        self.examples, self._fraction_right = target.images.clone(), target.clean_fraction.clone()
        self.pending = self._fraction_right > 0
        self.broken_by = [ALREADY_WRONG] * len(self.pending)  # Read only for those that fall.
        self.got: dict[str, Tensor] = {}  # For each attack, the images that it was run on.
        self.reused, self.inherited = 0, torch.zeros_like(self.pending)
        self._met_black_box, self._fell_to_black_box = torch.zeros_like(self.pending).repeat(2, 1)
        if larger is not None:
            self._take_over(larger, afresh)

    def _take_over(self, larger: Self, afresh: bool) -> None:
        """Keep the examples that fit this ball too. A survivor's is the image itself."""
        distance = distance_between(larger.examples, self._target.images, self._target.norm)
        stood = larger.pending | larger.inherited
        reused = self.pending & (distance <= self.epsilon) & ~(stood & afresh)
        self.inherited = reused & stood
        self.examples[reused], self.pending = larger.examples[reused], self.pending & ~reused
        for row in reused.nonzero().flatten().tolist():
            self.broken_by[row] = larger.broken_by[row]
        self.got = {name: images & reused for name, images in larger.got.items()}
        self.reused = int(reused.sum())

    def attack(
        self, name: str, find: Callable[[Tensor], Tensor], among: Tensor | None = None
    ) -> None:
        """Try what `find(rows)` returns, on the pending images or on those of them `among`."""
        chosen = self.pending.clone() if among is None else self.pending & among
        rows = chosen.nonzero().squeeze(1)
        if not len(rows):
            return
        self.got[name] = chosen | self.had(name)
        found = self._inside(find(rows), self._target.images[rows])
        fraction = self._target.fraction_right(found, self._target.labels[rows])
        harmful = fraction < self._fraction_right[rows]
        harmed = rows[harmful]
        self.examples[harmed], self._fraction_right[harmed] = found[harmful], fraction[harmful]
        self.pending[harmed] = fraction[harmful] > 0
        for row in harmed.tolist():
            self.broken_by[row] = name

    def run(self, member: Member, among: Tensor | None = None, name: str | None = None) -> None:
        before, name = self.pending.clone(), name or member.label
        for view in self._target.views[: 1 if member.is_black_box else None]:
            find = partial(self._target.member, member, view, epsilon=self.epsilon)
            self.attack(name, find, among)
        if member.is_black_box:
            self._met_black_box |= before & self.had(name)
            self._fell_to_black_box |= before & ~self.pending

    def run_own(self, attack: OwnAttack) -> list[str]:
        """Returns a warning if the attack does not keep to the threat model."""
        strayed = torch.zeros_like(self.pending)
        run = torch.enable_grad()(attack.within(self._target.threat_at(self.epsilon)))

        def find(view: CountedModel, rows: Tensor) -> Tensor:
            given = self._target.search(run, view, rows)
            moved = (self._inside(given, self._target.images[rows]) - given).abs()
            strayed[rows] |= ~(moved <= _STRAY).flatten(1).all(1)
            return given

        for view in self._target.views:
            self.attack(attack.name, partial(find, view))
        warning = (
            f"{attack.name} returned examples outside the threat model, or values that are not "
            "finite. They were brought inside it before they were judged."
        )
        return [warning] if strayed.any() else []

    def black_box_wins(self) -> Tally:
        return Tally.of(self._fell_to_black_box[self._met_black_box])

    def had(self, name: str) -> Tensor:
        """Which images that attack was run on."""
        return self.got.get(name, torch.zeros_like(self.pending))

    def _inside(self, examples: Tensor, images: Tensor) -> Tensor:
        """Bring what lies outside the ball, the bounds or the mask onto their edge."""
        threat, given = self._target.threat_at(self.epsilon), examples
        examples = threat.domain.clip(given.where(given.isfinite(), images), images)
        if threat.geometry.is_count:  # A value that rounding had left outside its bounds stays.
            examples = examples.where(given != images, images)
        outside = distance_between(examples, images, threat.norm) > self.epsilon + _ROUNDING
        if outside.any():
            examples[outside] = threat.project(examples[outside], images[outside])
        return examples

    def attacked(self) -> dict[str, int]:
        return {name: int(images.sum()) for name, images in self.got.items() if images.any()}

    def attacked_here(self, robust: Tensor) -> dict[str, int]:
        """How many of the robust images each attack was run on, leaving out the inherited."""
        return {name: int((got & robust & ~self.inherited).sum()) for name, got in self.got.items()}

    def reversals(self, robust: Tensor) -> Tally:
        """The images that the last fresh pass judged otherwise than the one before it."""
        is_random = self._target.traits.random
        return Tally() if is_random else Tally.of(robust != (self.pending | self.inherited))

    def conclude(self) -> tuple[Tensor, list[str]]:
        """Which images are robust, by fresh passes, and what broke each of the others."""
        fraction = self._target.fraction_right(self.examples, self._target.labels)
        # A random model is right only some of the time. As many images count as robust as it gets
        # right in an average pass. A vote for each image would credit it with more than it does.
        most_often_right = fraction.argsort(descending=True, stable=True)[
            : round(float(fraction.sum()))
        ]
        robust = torch.zeros_like(self.pending)
        robust[most_often_right] = True
        verdicts = zip(robust.tolist(), self.broken_by, strict=True)
        return robust, ["" if stands else name for stands, name in verdicts]
