"""Two signs of a minimal perturbation: it only just crosses, and it meets the boundary squarely."""

import torch
from torch import Tensor

from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.model_access import Model
from sdf_at._core.norms import L2, row_dot
from sdf_at.evaluation.conditions import measuring, predict
from sdf_at.evaluation.distances import margin_normals

GAMMAS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0)


def fooled_when_scaled(model: Model, images: Tensor, labels: Tensor, examples: Tensor) -> Tensor:
    """Whether x + γr is misclassified, for each γ in `GAMMAS`. Shape (B, len(GAMMAS))."""
    with measuring(model):
        points = (images.lerp(examples, gamma) for gamma in GAMMAS)
        return torch.stack([predict(model, point, len(images)) != labels for point in points], 1)


def cosine_with_normal(
    model: Model, images: Tensor, labels: Tensor, examples: Tensor, domain: Domain = PIXELS
) -> Tensor:
    """The cosine between each r and the boundary's normal at x + r; NaN where r is 0."""
    with measuring(model):
        room = domain.room(images)
        normals = L2().steepest(margin_normals(model, examples, labels) * (room.low < room.high))
    perturbations = (examples - images).flatten(1)
    return row_dot(perturbations, normals) / L2().length(perturbations)
