import pytest
import torch
from torch import nn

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


@pytest.mark.parametrize("model", [rounding(), through_numpy])
def test_distances_behind_rounding_are_the_bare_model_s(model):
    assert not minimum_norm(model, IMAGES).success.any()
    found = minimum_norm(model, IMAGES, surrogate=BARE)
    assert (classify(rounding(), found.adversarial) != classify(BARE, IMAGES)).all()
    assert (found.distance - EXACT).abs().max() < 0.012  # Half a level in each of 36 values.


@pytest.mark.parametrize("suite", ["sdf", "apgd"])
def test_a_suite_gets_past_rounding_only_with_one(suite, short_autoattack):
    alone = robust_accuracy(rounding(), IMAGES, epsilon=RADIUS, suite=suite)
    assert alone.accuracy > 0.75 and any("--surrogate" in text for text in alone.warnings)
    guided = robust_accuracy(rounding(), IMAGES, epsilon=RADIUS, suite=suite, surrogate=BARE)
    clear = (EXACT - RADIUS).abs() > 0.012
    assert torch.equal(guided.robust[clear], (EXACT > RADIUS)[clear])
    assert any("surrogate" in text for text in guided.warnings)
    assert not any("masked" in text for text in guided.warnings)


def test_a_useless_one_costs_passes_and_nothing_else(short_autoattack):
    other = linear(36, 4, seed=5)
    alone, both = (minimum_norm(BARE, IMAGES, surrogate=one) for one in (None, other))
    assert (both.distance <= alone.distance).all() and (both.backwards > alone.backwards).all()
    for suite in ("sdf", "apgd"):
        verdict = robust_accuracy(BARE, IMAGES, epsilon=RADIUS, suite=suite, surrogate=other)
        assert torch.equal(verdict.robust, EXACT > RADIUS)


def test_a_useless_one_does_not_silence_the_alarm():
    verdict = robust_accuracy(rounding(), IMAGES, suite="sdf", surrogate=linear(36, 4, seed=5))
    assert any("gradient is zero" in text for text in verdict.warnings)


@pytest.mark.parametrize(
    ("surrogate", "cause"),
    [(linear(36, 3), "has 3 classes"), (linear(9, 4), "these images"), (through_numpy, "guide")],
)
def test_one_that_does_not_fit_is_refused(surrogate, cause):
    with pytest.raises(InputError, match=f"The surrogate .*{cause}"):
        robust_accuracy(BARE, IMAGES, suite="sdf", surrogate=surrogate)
