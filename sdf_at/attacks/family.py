"""The public attacks: DeepFool and SuperDeepFool, published or budgeted."""

from typing import Literal

from torch import Tensor

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model
from sdf_at._core.norms import NormName
from sdf_at.attacks.budgeted import Budgeted
from sdf_at.attacks.published import Published
from sdf_at.attacks.result import AttackResult
from sdf_at.attacks.running import Runner, Solver, UntilSettled, check_given

_PUBLISHED_CANDIDATES, _PUBLISHED_ITERATIONS, _MOST_DEEPFOOL_STEPS = 10, 50, 50
_AUTO_BUDGETS = 20, 100


def superdeepfool(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    targets: Tensor | None = None,
    budget: int | Literal["auto"] | None = "auto",
    iterations: int | None = None,
    deepfool_steps: int | None = None,
    projections: int = 1,
    overshoot: float = 0.02,
    rivals: int | None = None,
    bounds: Bounds = PIXEL_BOUNDS,
    mask: Tensor | None = None,
    cap: float | None = None,
    levels: int | None = None,
    batch_size: int = 128,
    progress: bool = False,
) -> AttackResult:
    """Find, for each image, a near-minimal perturbation that changes its class.

    >>> import torch
    >>> model = torch.nn.Linear(2, 1)
    >>> _ = model.load_state_dict({"weight": torch.tensor([[3.0, 4]]), "bias": -torch.ones(1)})
    >>> result = superdeepfool(model, torch.tensor([[0.5, 0.5]]), budget=10)
    >>> round(result.distance.item(), 2)  # |3(0.5) + 4(0.5) - 1| / 5
    0.5

    Args:
        model: Maps images to logits, (B, K) or, if binary, (B,). It normalises inside itself.
        images: Shape (B, ...), within `bounds`. They are moved to the model's device by the batch.
        labels: Shape (B,). By default, the model's own predictions.
        norm: `"l2"`, `"linf"`, `"l1"`, `"l0"` (changed values) or `"l0_pixels"` (changed pixels).
        targets: Shape (B,). Reach these classes instead of leaving the labels.
        budget: Most gradient steps for each image, in budgeted SDF. `auto` takes 20, and then 100
            more where those have not settled. None runs the published SDF, and so does giving any
            of the next three.
        iterations: Most rounds of the published algorithm; by default 50.
        deepfool_steps: The m of the published SDF(m, n). None runs DeepFool to its end.
        projections: The n of the published SDF(m, n).
        overshoot: How far past the linearised boundary a step aims, as a fraction.
        rivals: How many candidate classes, those with the highest logits, are compared. By default
            10 for the published algorithm, and a number that grows with the budget otherwise.
        bounds: The lowest and highest values: numbers, or tensors shaped like one input. None, for
            both or for either, is no bound.
        mask: True where a value may change, shaped like one input. By default, all may.
        cap: An image that needs a longer perturbation than this counts as a failure.
        levels: Return examples on a grid of this many values: 256 for 8-bit files.
        batch_size: Most images that go through the model at once.
        progress: Show a progress bar.
    """
    check_counts(deepfool_steps=deepfool_steps, projections=projections)
    asks_for_published = (iterations, deepfool_steps, projections) != (None, None, 1)
    if asks_for_published and budget not in (None, "auto"):
        raise InputError(
            "iterations, deepfool_steps and projections choose a published SDF(m, n). The budgeted "
            "attack has none of them: leave them out, or set budget=None."
        )
    rounds = _PUBLISHED_ITERATIONS if iterations is None else iterations

    def with_budget(steps: int | None) -> Solver:
        return choose_solver(steps, rounds, deepfool_steps, projections, overshoot, rivals)

    if budget != "auto":
        solver = with_budget(budget)
    elif asks_for_published:
        solver = with_budget(None)
    else:
        solver = UntilSettled(*map(with_budget, _AUTO_BUDGETS))
    runner = Runner(norm, _domain(bounds, mask), cap, levels, batch_size, progress)
    return runner.run(solver, model, images, labels, targets)


def deepfool(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    targets: Tensor | None = None,
    budget: int | None = None,
    iterations: int = 50,
    overshoot: float = 0.02,
    rivals: int | None = None,
    bounds: Bounds = PIXEL_BOUNDS,
    mask: Tensor | None = None,
    cap: float | None = None,
    levels: int | None = None,
    batch_size: int = 128,
    progress: bool = False,
) -> AttackResult:
    """DeepFool, ended by the same line search. The arguments are those of `superdeepfool`.

    It is a baseline, so by default it is the published algorithm.
    """
    check_counts(iterations=iterations)
    solver = choose_solver(budget, 1, iterations, 0, overshoot, rivals)
    runner = Runner(norm, _domain(bounds, mask), cap, levels, batch_size, progress)
    return runner.run(solver, model, images, labels, targets)


def choose_solver(
    budget: int | None,
    iterations: int,
    deepfool_steps: int | None = None,
    projections: int = 1,
    overshoot: float = 0.02,
    rivals: int | None = None,
) -> Published | Budgeted:
    check_given(projections=projections, overshoot=overshoot)
    check_counts(budget=budget, iterations=iterations, rivals=rivals)
    check_sizes(overshoot=overshoot)
    if budget is None:
        rivals = rivals or _PUBLISHED_CANDIDATES
        deepfool_steps = deepfool_steps or _MOST_DEEPFOOL_STEPS
        return Published(iterations, deepfool_steps, projections, overshoot, rivals)
    return Budgeted(budget, pulls=projections > 0, overshoot=overshoot, candidates=rivals)


def _domain(bounds: Bounds, mask: Tensor | None) -> Domain:
    return PIXELS if bounds is PIXEL_BOUNDS and mask is None else Domain(bounds, mask)
