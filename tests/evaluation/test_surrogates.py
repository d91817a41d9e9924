import pytest
import torch
from torch import nn

import sdf_at
from sdf_at import InputError
from sdf_at.evaluation import minimum_norm, robust_accuracy
from tests.helpers import Function, classify, closed_form, linear

BARE = linear(36, 4)
IMAGES = (torch.rand(24, 1, 6, 6, generator=torch.Generator().manual_seed(1)) * 255).round() / 255
EXACT = closed_form(BARE, IMAGES, "l2")
RADIUS = float(EXACT.sort().values[11:13].mean())


def rounding():
    return nn.Sequential(Function(lambda images: (images * 255).round() / 255), linear(36, 4))


def through_numpy(images):
    return rounding()(torch.from_numpy(images.detach().numpy())).detach()


def thresholding():
    """Its gradient is there, and is zero."""
    return nn.Sequential(Function(lambda x: (x > 0.5) + 0 * x), linear(36, 4))


def like_jpeg(x):
    basis = torch.linalg.qr(torch.arange(36.0).view(6, 6).square().sin())[0]
    return basis.T @ torch.round(basis @ x * 100) / 100


ROUNDINGS = {
    "round": lambda x: (x * 255).round() / 255,
    "in place": lambda x: x.mul(255).add_(0.5).floor_().div_(255),
    "decimals": lambda x: torch.round(input=x, decimals=2),
    "division": lambda x: torch.div(x + 0.005, 0.01, rounding_mode="floor") / 100,
    "floor division": lambda x: (x + 0.005) // 0.01 / 100,
    "remainder": lambda x: x + 0.005 - (x + 0.005) % 0.01,
    "bytes": lambda x: (x * 255 + 0.5).to(torch.uint8).float() / 255,
    "integers": lambda x: (x * 127 + 0.5).long() / 127,
    "frequencies": like_jpeg,
    "half of it": lambda x: torch.cat([x[:, :, :1], (x[:, :, 1:] * 255).round() / 255], 2),
}


def assert_true(robust, within=0.03):
    clear = (EXACT - RADIUS).abs() > within
    assert torch.equal(robust[clear], (EXACT > RADIUS)[clear]) and not robust[clear].all()


@pytest.mark.parametrize("name", ROUNDINGS)
def test_a_suite_goes_straight_through_rounding_and_says_so(name):
    def model(images):
        return BARE(ROUNDINGS[name](images))

    labels = classify(BARE, IMAGES)
    with pytest.warns(UserWarning, match="straight through"):
        verdict = robust_accuracy(model, IMAGES, labels, epsilon=RADIUS, suite="sdf")
    assert_true(verdict.robust)
    assert torch.equal(model(verdict.adversarial).argmax(1) == labels, verdict.robust)


def test_a_model_that_passes_its_own_gradient_through_is_attacked_once():
    def model(x):
        return BARE(x + (ROUNDINGS["round"](x) - x).detach())

    verdict = robust_accuracy(model, IMAGES, epsilon=RADIUS, suite="sdf")
    assert_true(verdict.robust)
    assert not verdict.warnings and verdict.backwards < 25


@pytest.mark.parametrize(("model", "surrogate"), [(rounding(), None), (through_numpy, BARE)])
def test_distances_behind_rounding_are_the_bare_model_s(model, surrogate):
    found = minimum_norm(model, IMAGES, surrogate=surrogate)
    assert (classify(rounding(), found.adversarial) != classify(BARE, IMAGES)).all()
    assert (found.distance - EXACT).abs().max() < 0.012  # Half a level in each of 36 values.


@pytest.mark.parametrize("model", [through_numpy, thresholding()])
@pytest.mark.parametrize("measure", [robust_accuracy, sdf_at.evaluate])
def test_a_model_with_no_gradient_is_refused_unless_nothing_is_attacked(model, measure):
    with pytest.raises(InputError, match=r"(?s)gradient.*surrogate="):
        measure(model, IMAGES, threat="l2:0.5")
    options = {} if measure is robust_accuracy else {"measure": "robust_accuracy"}
    assert measure(model, IMAGES, threat="l2:0", **options)


@pytest.mark.parametrize("suite", ["sdf", "apgd"])
def test_a_surrogate_gets_past_what_has_no_gradient(suite, short_autoattack):
    guided = robust_accuracy(through_numpy, IMAGES, epsilon=RADIUS, suite=suite, surrogate=BARE)
    assert_true(guided.robust, 0.012)
    (note,) = guided.warnings
    assert "surrogate" in note


def test_a_useless_one_costs_passes_and_nothing_else(short_autoattack):
    other = linear(36, 4, seed=5)
    alone, both = (minimum_norm(BARE, IMAGES, surrogate=one) for one in (None, other))
    assert (both.distance <= alone.distance).all() and (both.backwards > alone.backwards).all()
    for suite in ("sdf", "apgd"):
        verdict = robust_accuracy(BARE, IMAGES, epsilon=RADIUS, suite=suite, surrogate=other)
        assert torch.equal(verdict.robust, EXACT > RADIUS)


def test_a_useless_one_does_not_silence_the_alarm():
    verdict = robust_accuracy(through_numpy, IMAGES, suite="sdf", surrogate=linear(36, 4, seed=5))
    assert any("finite differences" in text for text in verdict.warnings)


@pytest.mark.parametrize(
    ("surrogate", "cause"),
    [(linear(36, 3), "has 3 classes"), (linear(9, 4), "these images"), (through_numpy, "guide")],
)
def test_one_that_does_not_fit_is_refused(surrogate, cause):
    with pytest.raises(InputError, match=f"The surrogate .*{cause}"):
        robust_accuracy(BARE, IMAGES, suite="sdf", surrogate=surrogate)
