"""A model and the images that it is tried on: how it is attacked, and how it is judged."""

from collections.abc import Iterable

from torch import Tensor

from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import NormName
from sdf_at.attacks import AttackResult, superdeepfool
from sdf_at.evaluation.autoattack import Member, applicable, run_member
from sdf_at.evaluation.conditions import checked_inputs, count_classes, predict


class Trial:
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
        self.images, self.labels = checked_inputs(model, images, labels, batch_size)
        self.norm, self.counted = norm, CountedModel(model)
        self._model, self._seed, self._batch_size = model, seed, batch_size
        self._device = device_of(model, images.device)
        self._classes = count_classes(model, self.images)
        predicted = predict(model, self.images, batch_size)
        self.clean_share = (predicted == self.labels).float()
        self.warnings = []
        if undefined := int((predicted < 0).sum()):
            self.warnings.append(f"The logits are NaN on {undefined} images, which count as wrong.")

    def share_right(self, points: Tensor, labels: Tensor) -> Tensor:
        """How often the model gives each point its label: 0 or 1, unless the model is random."""
        return (predict(self._model, points, self._batch_size) == labels).float()

    def applicable(self, members: Iterable[Member]) -> tuple[Member, ...]:
        return applicable(members, self._classes, self.images.shape[1:])

    def sdf(self, rows: Tensor, budget: int) -> AttackResult:
        """The result is on the model's device."""
        return superdeepfool(
            self.counted,
            self.images[rows].to(self._device),
            self.labels[rows],
            norm=self.norm,
            budget=budget,
            batch_size=self._batch_size,
        )

    def member(self, member: Member, rows: Tensor, epsilon: float) -> Tensor:
        return run_member(
            member,
            self.counted,
            self.images[rows],
            self.labels[rows],
            norm=self.norm,
            epsilon=epsilon,
            classes=self._classes,
            device=self._device,
            seed=self._seed,
            batch_size=self._batch_size,
        )
