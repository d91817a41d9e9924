"""A model and the images that it is attacked on: how it is attacked, and how it is judged."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import NormName, distance_between
from sdf_at._core.threat import ThreatModel
from sdf_at.attacks import AttackResult
from sdf_at.evaluation.autoattack import Member, applicable, run_member
from sdf_at.evaluation.baselines import find_attack
from sdf_at.evaluation.conditions import (
    checked_inputs,
    predict,
    searches_in_tf32,
    tf32,
    within_memory,
)
from sdf_at.evaluation.distances import failure_warnings, nearest_of
from sdf_at.evaluation.own_attacks import Attack
from sdf_at.evaluation.surrogates import notes_on, views_of

_VERDICT_DRAWS = 50


class AttackTarget:
    """Make and use it while `measuring`.

    Its `views` are what attacks get: the model with other gradients, if any, and with its own. They
    count the attacks' passes.
    """

    def __init__(
        self,
        model: Model,
        images: Tensor,
        labels: Tensor | None,
        norm: NormName,
        seed: int,
        batch_size: int,
        surrogate: Model | None = None,
        domain: Domain = PIXELS,
    ) -> None:
        self.model, self.images, self.labels = checked_inputs(
            model, images, labels, domain, batch_size
        )
        self.norm, self.domain, self._seed, self._batch_size = norm, domain, seed, batch_size
        self._device = device_of(model, images.device)
        views = views_of(self.model, surrogate, self.images)
        self.views, self.traits = [CountedModel(view) for view in views], views[0].traits
        self.notes = [*self.traits.notes, *notes_on(views)]
        self.draws = _VERDICT_DRAWS if self.traits.random else 1
        self.clean_fraction = self.fraction_right(self.images, self.labels)
        wrong = self.images[self.clean_fraction == 0]
        if undefined := int((predict(self.model, wrong, batch_size) < 0).sum()):
            self.notes.append(f"The logits are NaN on {undefined} images, which count as wrong.")

    def fraction_right(self, points: Tensor, labels: Tensor) -> Tensor:
        """How often the model gives each point its label: 0 or 1, unless the model is random."""
        draws = [predict(self.model, points, self._batch_size) for _ in range(self.draws)]
        return (torch.stack(draws) == labels).float().mean(0)

    def threat_at(self, epsilon: float) -> ThreatModel:
        return ThreatModel.within(self.domain, self.norm, epsilon)

    def applicable(self, members: Iterable[Member]) -> tuple[Member, ...]:
        return applicable(
            members, self.traits.classes, self.images.shape[1:], self.norm, self.domain
        )

    def sdf(self, rows: Tensor, budget: int) -> AttackResult:
        """The result is on the model's device."""
        attack = find_attack(f"sdf-{budget}", self.norm, self.domain)
        return nearest_of(attack, self.views, *self._on_device(rows), self._batch_size)

    def member(self, member: Member, view: CountedModel, rows: Tensor, epsilon: float) -> Tensor:
        threat, classes = self.threat_at(epsilon), self.traits.classes
        return self.search(partial(run_member, member, threat, classes, self._seed), view, rows)

    def search(self, attack: Attack, view: CountedModel, rows: Tensor) -> Tensor:
        """A fixed-radius attack's examples, which are still to be brought inside the threat model.

        Where one fools the model only by TF32's rounding, the attack runs again without.
        """

        def run_on(rows: Tensor) -> Tensor:
            def in_batches(size: int) -> list[Tensor]:
                return [attack(view, *self._on_device(part)) for part in rows.split(size)]

            return torch.cat(within_memory(in_batches, self._batch_size)).to(self.images)

        if not searches_in_tf32(self.model, self.images):
            return run_on(rows)
        with tf32(True):
            found = run_on(rows)
            seem_fooled = self.fraction_right(found, self.labels[rows]) == 0
        refuted = seem_fooled & (self.fraction_right(found, self.labels[rows]) > 0)
        if refuted.any():
            found[refuted] = run_on(rows[refuted])
        return found

    def _on_device(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Copies, so that no attack can change what it is judged by."""
        return self.images[rows].to(self._device), self.labels[rows].to(self._device)


class NearestExamples:
    """What SDF has found so far, which answers for every ε. A failure's distance is infinite."""

    def __init__(self, target: AttackTarget) -> None:
        self._target, self._examples = target, target.images.clone()
        self._budget = torch.zeros_like(target.labels)
        self.distance = target.images.new_full(target.labels.shape, torch.inf)
        self.settled = torch.zeros_like(target.labels, dtype=torch.bool)

    def search(self, rows: Tensor, budget: int) -> Tensor:
        """These rows' examples, after running SDF on those that have not had so large a budget."""
        new = rows[self._budget[rows] < budget]
        if len(new):
            result, device = self._target.sdf(new, budget), self.distance.device
            self._keep(new, result.adversarial.to(device), result.distance.to(device))
            self._budget[new] = budget
            self.settled[new] |= result.settled.to(device)
        return self._examples[rows]

    def correct(self, rows: Tensor, examples: Tensor) -> None:
        """Take in what another attack found and SDF had missed."""
        distance = distance_between(examples, self._target.images[rows], self._target.norm)
        self._keep(rows, examples, distance)
        self.settled[rows] = False

    def _keep(self, rows: Tensor, examples: Tensor, distance: Tensor) -> None:
        nearer = distance < self.distance[rows]
        self._examples[rows[nearer]] = examples[nearer]
        self.distance[rows[nearer]] = distance[nearer]

    def warnings(self) -> list[str]:
        return failure_warnings("SDF", self.distance[self._budget > 0])
