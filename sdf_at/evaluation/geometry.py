"""Two signs of a minimal perturbation: it only just crosses, and it meets the boundary squarely."""

import torch
from torch import Tensor

from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import L2, row_dot
from sdf_at.attacks import Probe, Problem
from sdf_at.evaluation.conditions import measuring, predict
from sdf_at.evaluation.outcomes import Attacked
from sdf_at.evaluation.records import Geometry

GAMMAS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0)
_COSINE_BINS = 40


def fooled_when_scaled(model: Model, images: Tensor, labels: Tensor, examples: Tensor) -> Tensor:
    """Whether x + γr is misclassified, for each γ in `GAMMAS`. Shape (B, len(GAMMAS))."""
    with measuring(model):
        points = (images.lerp(examples, gamma) for gamma in GAMMAS)
        return torch.stack([predict(model, point, len(images)) != labels for point in points], 1)


def cosine_with_normal(
    model: Model, images: Tensor, labels: Tensor, examples: Tensor, domain: Domain = PIXELS
) -> Tensor:
    """The cosine between each r and the boundary's normal at x + r; NaN where either is 0."""
    room = domain.room(images)
    with measuring(model):
        normals = L2().steepest(margin_normals(model, examples, labels) * (room.low < room.high))
    perturbations = (examples - images).flatten(1)
    return row_dot(perturbations, normals) / L2().length(perturbations) / L2().length(normals)


def margin_normals(model: Model, images: Tensor, labels: Tensor) -> Tensor:
    """The normal (B, D) of the boundary to the leading rival. Call it while `measuring`."""
    device = device_of(model, images.device)
    problem = Problem.of(model, images.to(device), labels.to(device), "l2")
    probe = Probe(problem, torch.zeros_like(problem.origin))
    return probe.normal_to(problem.rivals(probe.logits, 1)[:, 0]).to(images.device)


def geometry_of(found: Attacked) -> Geometry | None:
    if found.cosine is None or found.fooled_when_scaled is None:
        return None
    attacked = found.distance > 0
    cosine = found.cosine[attacked & found.cosine.isfinite()].clamp(-1, 1)
    rates = found.fooled_when_scaled[attacked].double().mean(0).tolist()
    return Geometry(
        gamma_curve=list(zip(GAMMAS, rates, strict=True)),
        cosine_histogram=cosine.histc(_COSINE_BINS, -1, 1).int().tolist(),
        mean_cosine=float(cosine.mean()),
    )
