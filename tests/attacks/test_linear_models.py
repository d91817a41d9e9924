"""On a linear model the least distance is known."""

import pytest
import torch
from hypothesis import given, strategies as st

from sdf_at.attacks import deepfool, superdeepfool
from tests.helpers import classify, closed_form, linear

norms = st.sampled_from(["l2", "linf"])
families = st.sampled_from([superdeepfool, deepfool])


def assert_minimal(result, expected):
    assert result.success.all()
    assert (result.distance >= expected * (1 - 1e-5)).all()
    torch.testing.assert_close(result.distance, expected, rtol=3e-3, atol=2e-4)


@given(
    st.integers(0, 10**6),
    st.integers(8, 60),
    st.integers(1, 4),
    norms,
    families,
    st.sampled_from([None, 10, 20]),
    st.booleans(),
)
def test_closed_form(seed, inputs, classes, norm, attack, budget, on_the_bounds):
    images = torch.rand(6, inputs, generator=torch.Generator().manual_seed(seed))
    images = (2 * images - 0.5).clamp(0, 1) if on_the_bounds else images
    model = linear(inputs, classes, seed)
    assert_minimal(
        attack(model, images, norm=norm, budget=budget), closed_form(model, images, norm)
    )


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("budget", [None, 100])
def test_ten_classes_with_binding_bounds(norm, budget):
    model, images = linear(30, 10), torch.rand(32, 30).round()
    expected = closed_form(model, images, norm)
    assert (expected > 1.05 * closed_form(model, images, norm, (-99, 99))).all()
    assert_minimal(superdeepfool(model, images, norm=norm, budget=budget), expected)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 3), (3, 1), (None, 2)])
@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_any_m_and_n(m, n, norm):
    model, images = linear(40, 3), 0.3 + 0.4 * torch.rand(8, 40)
    result = superdeepfool(model, images, norm=norm, deepfool_steps=m, projections=n)
    assert_minimal(result, closed_form(model, images, norm))


@pytest.mark.parametrize("bounds", [(-1.0, 1.0), (0.0, 255.0), (-torch.inf, torch.inf)])
@pytest.mark.parametrize("budget", [None, 10])
def test_other_bounds(bounds, budget):
    model, images = linear(20, 3), torch.rand(8, 20) * min(bounds[1], 255)
    result = superdeepfool(model, images, bounds=bounds, budget=budget)
    assert_minimal(result, closed_form(model, images, "l2", bounds))
    assert bounds[0] <= result.adversarial.min() and result.adversarial.max() <= bounds[1]


@given(st.integers(0, 10**6), norms, families, st.sampled_from([None, 30]))
def test_every_target_is_reached(seed, norm, attack, budget):
    model, targets = linear(50, 6, seed), torch.arange(6)
    images = torch.rand(1, 50, generator=torch.Generator().manual_seed(seed)).expand(6, -1)
    result = attack(model, images, targets=targets, norm=norm, budget=budget)
    assert result.success.all()
    assert torch.equal(classify(model, result.adversarial), targets)
    assert torch.equal(result.distance == 0, classify(model, images) == targets)


@pytest.mark.parametrize("budget", [None, 10])
def test_binary_target_is_the_other_side(budget):
    model, images = linear(20, 1), torch.rand(8, 20)
    targets = (model(images)[:, 0] <= 0).long()
    result = superdeepfool(model, images, targets=targets, budget=budget)
    assert_minimal(result, closed_form(model, images, "l2"))


def test_double_precision():
    model, images = linear(20, 3).double(), torch.rand(4, 20).double()
    assert_minimal(
        superdeepfool(model, images, budget=10), closed_form(model, images, "l2").double()
    )
