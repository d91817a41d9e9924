"""A model and the images that it is attacked on: how it is attacked, and how it is judged."""

from collections.abc import Iterable

import torch
from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import NormName
from sdf_at.attacks import AttackResult, superdeepfool
from sdf_at.evaluation.autoattack import Member, applicable, run_member
from sdf_at.evaluation.conditions import averaged, checked_inputs, checked_model, predict

_VERDICT_DRAWS = 50


class AttackTarget:
    """Make and use it while `measuring`. `counted` sees the attacks' passes, not the judge's."""

    def __init__(
        self,
        model: Model,
        images: Tensor,
        labels: Tensor | None,
        norm: NormName,
        seed: int,
        batch_size: int,
    ) -> None:
        self.model = checked_model(model, images)
        self.behaviour = self.model.behaviour
        self.images, self.labels = checked_inputs(self.model, images, labels, batch_size)
        self.norm, self.counted = norm, CountedModel(self.model)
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

    def applicable(self, members: Iterable[Member]) -> tuple[Member, ...]:
        return applicable(members, self.behaviour.classes, self.images.shape[1:], self.norm)

    def sdf(self, rows: Tensor, budget: int) -> AttackResult:
        """The result is on the model's device."""
        model, batch_size = averaged(self.counted, self._batch_size)
        return superdeepfool(
            model,
            self.images[rows].to(self._device),
            self.labels[rows],
            norm=self.norm,
            budget=budget,
            batch_size=batch_size,
        )

    def member(self, member: Member, rows: Tensor, epsilon: float) -> Tensor:
        return run_member(
            member,
            self.counted,
            self.images[rows],
            self.labels[rows],
            norm=self.norm,
            epsilon=epsilon,
            classes=self.behaviour.classes,
            device=self._device,
            seed=self._seed,
            batch_size=self._batch_size,
        )
