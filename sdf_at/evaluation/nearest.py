"""What SDF has found so far. A minimum-norm attack answers for every ε at once, so it is kept."""

import torch
from torch import Tensor

from sdf_at._core.norms import distance_between
from sdf_at.evaluation.distances import failure_warnings
from sdf_at.evaluation.target import AttackTarget


class NearestExamples:
    """Each image's nearest known example and its distance, which is infinite if there is none."""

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
        return [f"SDF: {text}" for text in failure_warnings(self.distance[self._budget > 0])]
