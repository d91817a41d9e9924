"""The curvature of each image's cross-entropy with respect to the input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import L2, row_dot, scale_rows
from sdf_at.evaluation.conditions import checked_inputs, measuring, uncompiled, within_memory
from sdf_at.evaluation.measurement import Batch, Measurement, Summary, joined
from sdf_at.evaluation.metrics import Metric
from sdf_at.evaluation.records import Spread
from sdf_at.evaluation.statistics import median
from sdf_at.evaluation.surrogates import is_constant

_MAX_PRODUCTS = 30
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Curvature:
    """‖∇‖₂, the Hessian's spectral norm, and ‖∇²‖₂ / (‖∇‖₂ + 1e-6): float64s on the CPU."""

    gradient_norm: Tensor
    hessian_norm: Tensor
    normalized: Tensor


def curvature(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    batch_size: int = 32,
    bounds: Bounds = PIXEL_BOUNDS,
) -> Curvature:
    """Measure curvature as Srinivas et al. (2022) define it. If gradients are cut off, it is NaN.

    Args:
        model: Maps pixels in [0, 1] to logits.
        images: Shape (B, ...).
        labels: Shape (B,). By default, the model's own predictions.
        batch_size: Most images that go through the model at once.
        bounds: Those of the inputs, as in `ThreatModel`.
    """
    # Compiled graphs and fused attention kernels have no second derivative.
    with measuring(model), uncompiled(), sdpa_kernel(SDPBackend.MATH):
        model, images, classes = checked_inputs(model, images, labels, Domain(bounds), batch_size)
        device = device_of(model, images.device)

        def measure(size: int) -> list[Tensor]:
            batches = zip(images.split(size), classes.split(size), strict=True)
            return [_norms(model, x.to(device), y.to(device)) for x, y in batches]

        if model.traits.no_gradient:
            value = 0.0 if is_constant(model, images) else torch.nan
            norms = torch.full((2, len(images)), value, dtype=torch.float64)
        else:
            norms = torch.cat(within_memory(measure, batch_size), 1)
    gradient_norm, hessian_norm = norms
    return Curvature(gradient_norm, hessian_norm, hessian_norm / (gradient_norm + 1e-6))


@dataclass
class LossCurvature(Measurement[Curvature]):
    batch_size: int
    domain: Domain = PIXELS

    title = "curvature"
    passes = 30

    def measure(self, model: nn.Module, batch: Batch) -> Curvature:
        return curvature(
            model, batch.images, batch.labels, batch_size=self.batch_size, bounds=self.domain.bounds
        )

    def summarize(self, outcomes: Sequence[Curvature]) -> Summary:
        summary = Summary([])
        for name, values in vars(joined(outcomes)).items():
            spread = Spread(float(values.mean()), float(values.std(correction=0)), median(values))
            summary.curvature[name], summary.columns[name] = spread, values.tolist()
            summary.metrics += [
                spread.metric(name),
                Metric(f"curvature/{name}_std", "", spread.std),
            ]
        return summary


@torch.enable_grad()
def _norms(model: Model, images: Tensor, labels: Tensor) -> Tensor:
    """The gradient's and the Hessian's norms, as (2, B) on the CPU, which always has float64."""
    point = images.flatten(1).clone().requires_grad_()
    logits = model(point.view(images.shape)).cpu().double()
    # The loss is softplus(m), m being the log odds against the label. Its Hessian is
    # σ(m) [∇²m + σ(−m) ∇m ∇mᵀ]. Keeping σ(m) apart keeps the digits where the loss is nearly 0.
    own = labels.cpu().unsqueeze(1)
    odds = logits.scatter(1, own, -torch.inf).logsumexp(1) - logits.gather(1, own).squeeze(1)
    slope = _derivative(odds, point, torch.ones_like(odds), differentiable=True)
    flat_slope, odds = slope.detach(), odds.detach()

    def product(vector: Tensor) -> Tensor:
        along = (-odds).sigmoid().to(vector.dtype).to(vector.device) * row_dot(flat_slope, vector)
        return _derivative(slope, point, vector) + scale_rows(flat_slope, along)

    # The same noise for every image, so that a result does not depend on the rest of the batch.
    noise = torch.randn(1, point.shape[1], generator=torch.Generator().manual_seed(0)).to(point)
    start = L2().steepest(flat_slope) + 0.5 * L2().steepest(noise)
    spectral = _spectral_norm(product, L2().steepest(start))
    return odds.sigmoid() * torch.stack([L2().length(flat_slope).cpu().double(), spectral])


def _derivative(
    output: Tensor, point: Tensor, weights: Tensor, *, differentiable: bool = False
) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(point)
    return torch.autograd.grad(
        output, point, weights, True, differentiable, materialize_grads=True
    )[0]


def _spectral_norm(product: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
    """The largest |eigenvalue| of each row's symmetric operator, by Lanczos.

    It takes the same products as power iteration, but close eigenvalues do not stall it.
    """
    tridiagonal = torch.zeros(len(vector), _MAX_PRODUCTS + 1, _MAX_PRODUCTS + 1).double()
    previous, coupling = torch.zeros_like(vector), vector.new_zeros(len(vector))
    estimate, calm_steps = coupling.cpu().double(), 0
    for step in range(_MAX_PRODUCTS):
        moved = product(vector)
        diagonal = row_dot(moved, vector)
        rest = moved - scale_rows(vector, diagonal) - scale_rows(previous, coupling)
        coupling = L2().length(rest)
        # MPS cannot copy into float64, not even on the CPU.
        tridiagonal[:, step, step], tridiagonal[:, step + 1, step] = diagonal.cpu(), coupling.cpu()
        block = tridiagonal[:, : step + 1, : step + 1].nan_to_num(0.0, 0.0, 0.0)
        before, estimate = estimate, torch.linalg.eigvalsh(block).abs().amax(1)
        calm_steps = calm_steps + 1 if (estimate - before <= _TOLERANCE * estimate).all() else 0
        if calm_steps == 2:
            break
        previous, vector = vector, L2().steepest(rest)
    return estimate.where(diagonal.isfinite().cpu(), torch.nan)
