"""A model and the images that it is attacked on: how it is attacked, and how it is judged."""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.model_access import Model, behaviour_of, device_of
from sdf_at._core.norms import NormName
from sdf_at._core.threat import ThreatModel
from sdf_at.attacks import AttackResult, superdeepfool
from sdf_at.evaluation.autoattack import Member, applicable, run_member
from sdf_at.evaluation.conditions import averaged, checked_inputs, checked_model, predict
from sdf_at.evaluation.suite_plans import OwnAttack
from sdf_at.evaluation.surrogates import nearer_of, views_of

_VERDICT_DRAWS = 50


class AttackTarget:
    """Make and use it while `measuring`.

    Its `views` are what attacks get: the model with a surrogate's gradients, and with its own. They
    count the attacks' passes, and not the judge's.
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
        self.model, self.domain = checked_model(model, images, domain), domain
        views = views_of(self.model, surrogate, images)
        self.behaviour = behaviour_of(views[0]) or self.model.behaviour
        self.images, self.labels = checked_inputs(self.model, images, labels, batch_size)
        self.norm, self.views = norm, [CountedModel(view) for view in views]
        self._seed, self._batch_size = seed, batch_size
        self._device = device_of(model, images.device)
        self.draws = _VERDICT_DRAWS if self.behaviour.random else 1
        self.clean_share = self.share_right(self.images, self.labels)
        self.warnings = []
        wrong = self.images[self.clean_share == 0]
        if undefined := int((predict(self.model, wrong, batch_size) < 0).sum()):
            self.warnings.append(f"The logits are NaN on {undefined} images, which count as wrong.")

    def share_right(self, points: Tensor, labels: Tensor) -> Tensor:
        """How often the model gives each point its label: 0 or 1, unless the model is random."""
        draws = [predict(self.model, points, self._batch_size) for _ in range(self.draws)]
        return (torch.stack(draws) == labels).float().mean(0)

    def threat_at(self, epsilon: float) -> ThreatModel:
        return ThreatModel.within(self.domain, self.norm, epsilon)

    def applicable(self, members: Iterable[Member]) -> tuple[Member, ...]:
        return applicable(
            members, self.behaviour.classes, self.images.shape[1:], self.norm, self.domain
        )

    def sdf(self, rows: Tensor, budget: int) -> AttackResult:
        """The result is on the model's device."""
        return reduce(nearer_of, (self._sdf(view, rows, budget) for view in self.views))

    def _sdf(self, view: CountedModel, rows: Tensor, budget: int) -> AttackResult:
        model, batch_size = averaged(view, self._batch_size)
        return superdeepfool(
            model,
            self.images[rows].to(self._device),
            self.labels[rows],
            norm=self.norm,
            budget=budget,
            bounds=self.domain.bounds,
            mask=self.domain.mask,
            batch_size=batch_size,
        )

    def own(self, attack: OwnAttack, view: CountedModel, rows: Tensor, epsilon: float) -> Tensor:
        """It gets copies, and what it returns is still to be brought within the threat model."""
        run, found = attack.within(self.threat_at(epsilon)), []
        for part in rows.split(self._batch_size):
            images, labels = (whole[part].to(self._device) for whole in (self.images, self.labels))
            with torch.enable_grad():
                found.append(run(view, images, labels).detach().reshape(images.shape))
        return torch.cat(found).to(self.images)

    def member(self, member: Member, view: CountedModel, rows: Tensor, epsilon: float) -> Tensor:
        return run_member(
            member,
            view,
            self.images[rows],
            self.labels[rows],
            threat=self.threat_at(epsilon),
            classes=self.behaviour.classes,
            device=self._device,
            seed=self._seed,
            batch_size=self._batch_size,
        )
