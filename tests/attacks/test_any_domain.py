"""Any bounds, mask and shape, in every norm. On linear models, SciPy's solvers give the answer."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

from sdf_at import InputError, ThreatModel
from sdf_at._core.norms import NORMS, distance_between
from sdf_at.attacks import deepfool, superdeepfool
from tests.helpers import Function, classify, small_cnn


def least_move(norm, normal, need, down, up, channels):
    """The least length of r with normal·r ≥ need and down ≤ r ≤ up."""
    size, most = np.abs(normal), np.where(normal > 0, up, -down)
    # Each value's move is solved for as the share of the need that it gains.
    cost, share = need / size, np.minimum(size * most / need, 1)
    if share.sum() < 1:
        return math.inf
    count, scale = len(size), cost[share > 0].min()
    cost, ones, each = cost / scale, np.ones((1, count)), np.eye(count)
    if norm == "l1":
        return scale * optimize.linprog(cost, -ones, [-1], bounds=np.c_[0 * share, share]).fun
    if norm == "linf":
        rows = np.block([[-ones, np.zeros((1, 1))], [np.diag(cost), -ones.T]])
        ends = np.c_[np.zeros(count + 1), np.r_[share, np.inf]]
        goal = np.r_[np.zeros(count), 1]
        return scale * optimize.linprog(goal, rows, np.r_[-1, np.zeros(count)], bounds=ends).fun
    if norm == "l2":  # Lawson and Hanson's least-distance programme.
        rows = np.c_[np.r_[ones / cost, -each], np.r_[1, -share * cost]].T
        goal = np.r_[np.zeros(count), 1]
        residual = rows @ optimize.nnls(rows, goal, maxiter=1000)[0] - goal
        return scale * np.linalg.norm(residual[:-1] / residual[-1])
    gains = share.reshape(channels, -1).sum(0) if norm == "l0_pixels" else share
    enough = optimize.LinearConstraint(gains, lb=1)
    return optimize.milp(1 + 0 * gains, constraints=enough, integrality=1, bounds=(0, 1)).fun


def exact_distances(model, inputs, norm, low, high, mask):
    weight, bias = model[1].weight.detach().double(), model[1].bias.detach().double()
    if len(weight) == 1:
        weight, bias = torch.cat([0 * weight, weight]), torch.cat([0 * bias, bias])
    found = []
    for point in inputs.double():
        logits = weight @ point.flatten() + bias
        own = logits.argmax()
        room = [(end - point).where(mask, 0).flatten().numpy() for end in (low, high)]
        planes = [(weight[k] - weight[own], logits[own] - logits[k]) for k in range(len(weight))]
        del planes[own]
        found += [min(least_move(norm, w.numpy(), float(f), *room, len(point)) for w, f in planes)]
    return torch.tensor(found)


def linear_case(seed, shape):
    """Features differ in scale by up to 10⁴, as a table's do. Some are unbounded or on a bound."""
    torch.manual_seed(seed)
    scale = 10 ** ((seed % 3) * (2 * torch.rand(shape) - 1))
    low = scale * torch.randn(shape)
    high, mask = low + scale, torch.rand(shape) < (0.15, 0.5, 0.9, 0.3)[seed % 4]
    mask.view(-1)[0] = True
    inputs = (low + scale * (1.4 * torch.rand(5, *shape) - 0.2)).clamp(low, high)
    model = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), (1, 2, 4, 1, 3)[seed % 5]))
    with torch.no_grad():
        model[1].weight.normal_().div_(scale.flatten())
        model[1].bias.copy_(2 * torch.randn_like(model[1].bias))
        model[1].bias.sub_(model[1].weight @ (low + scale / 2).flatten())
    if seed % 7 == 6:
        high = high.where(torch.rand(shape) < 0.7, math.inf)
    return model, inputs, low, high, mask


@pytest.mark.parametrize("norm", NORMS)
def test_linear_models_match_a_solver(norm):
    shapes = [(3, 2, 3), (2, 2, 2, 3)] + [(30,), (4, 5)] * (norm != "l0_pixels")
    fooled = []
    for seed in range(7):
        model, inputs, low, high, mask = linear_case(seed, shapes[seed % len(shapes)])
        exact = exact_distances(model, inputs, norm, low, high, mask).float()
        for budget in (None, (10, 30)[seed % 2]):
            result = superdeepfool(
                model, inputs, norm=norm, budget=budget, bounds=(low, high), mask=mask
            )
            assert torch.equal(result.success, exact.isfinite()), (seed, budget)
            torch.testing.assert_close(result.distance, exact, rtol=0.01, atol=0)
            examples = result.adversarial
            assert ((low <= examples) & (examples <= high) & (mask | (examples == inputs))).all()
        fooled += exact.isfinite().tolist()
    assert 0.5 < np.mean(fooled) < 1


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    ("attack", "options"),
    [
        (superdeepfool, {"budget": 1}),
        (superdeepfool, {"budget": 70}),
        (superdeepfool, {"budget": 20, "levels": 256}),
        (superdeepfool, {"budget": 20, "targets": torch.arange(6) % 5}),
        (superdeepfool, {}),
        (deepfool, {"budget": 10}),
    ],
)
def test_a_patch_holds_the_whole_change(norm, attack, options):
    model, images = small_cnn(channels=3), torch.randint(256, (6, 3, 8, 8)) / 255
    patch = torch.zeros(8, 8, dtype=torch.bool)
    patch[1:7, 2:8] = True
    result = attack(model, images, norm=norm, mask=patch, batch_size=4, **options)
    assert result.success.sum() >= 4
    assert torch.equal(result.adversarial[..., ~patch], images[..., ~patch])
    distance = distance_between(result.adversarial, images, norm)
    torch.testing.assert_close(distance[result.success], result.distance[result.success])
    answers, targets = classify(model, result.adversarial), options.get("targets")
    reached = answers != classify(model, images) if targets is None else answers == targets
    assert torch.equal(reached, result.success)
    assert (result.backwards <= options.get("budget", math.inf)).all()


@pytest.mark.parametrize("budget", [None, 20])
@pytest.mark.parametrize(
    ("norm", "least"), [("l2", 200), ("linf", 1000 / 7), ("l1", 250), ("l0", 1)]
)
def test_no_bounds(norm, least, budget):
    model = Function(lambda x: x @ torch.tensor([3.0, -4, 0]) - 1000)
    result = superdeepfool(model, torch.zeros(1, 3), norm=norm, budget=budget, bounds=None)
    assert result.distance.item() == pytest.approx(least, rel=0.003)


def test_pixels_and_values_are_counted_apart():
    model, black = Function(lambda x: x.sum((1, 2, 3)) - 5.5), torch.zeros(1, 3, 4, 4)
    counts = [superdeepfool(model, black, norm=n, budget=10).distance for n in ("l0", "l0_pixels")]
    assert counts == [6, 2]


def test_a_value_just_outside_its_bounds_is_not_changed_in_l0():
    model, inputs = Function(lambda x: x[:, 0] - 0.5), torch.tensor([[0.0, 1 + 1e-6]])
    result = superdeepfool(model, inputs, norm="l0", budget=10)
    assert (result.adversarial != inputs).sum() == result.distance == 1
    assert ThreatModel("l0", 1).contains(result.adversarial, inputs)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0, torch.tensor([1, 1, 0.2]))}, r"position \[2\].*0.5.*\[0, 0.2\]"),
        ({"bounds": (0, torch.ones(4))}, r"bounds, \(4,\).*\(3,\)"),
        ({"bounds": (torch.ones(3), 0.5)}, "lowest, highest"),
        ({"bounds": (0, math.nan)}, "lowest, highest"),
        ({"bounds": (0, None), "levels": 256}, "finite bounds"),
        ({"mask": torch.ones(2, 3)}, r"mask, \(2, 3\).*share"),
        ({"mask": torch.tensor([0, 1, 2])}, "True or 1"),
        ({"norm": "l0_pixels"}, "channels, height, width"),
    ],
)
def test_what_does_not_fit_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        superdeepfool(nn.Linear(3, 2), torch.full((2, 3), 0.5), **options)
