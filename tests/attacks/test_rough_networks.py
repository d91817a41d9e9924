"""Networks that are far from linear, some with answers that a verifier has proven."""

import pytest
import torch

from benchmarks import subjects
from benchmarks.referee import optimality
from sdf_at.attacks import superdeepfool
from tests.helpers import Function, classify


@pytest.fixture(autouse=True)
def without_subnormals():
    """Some outside networks have subnormal weights, which treble a pass's time."""
    torch.set_flush_denormal(True)
    yield
    torch.set_flush_denormal(False)


def outside(shared, name, indices):
    dataset = subjects.dataset_of(name)
    images, labels = subjects.images_at(dataset, shared / "data" / dataset, indices)
    return subjects.load(name, shared / "models"), images, labels


DECOY_SLOPES = torch.linspace(0.02, 0.06, 40)


def thresholds(images):
    """Four pixels count fully once past 0.3, and hardly before. Forty more are a weak decoy.

    The margin starts at −1.2, and moving the four to 0.6 closes it: 1.2 away in l2.
    """
    gated, decoys = images[:, :4], images[:, 4:44]
    return (gated - 0.3).relu().sum(1) + 1e-4 * gated.sum(1) + decoys.tanh() @ DECOY_SLOPES - 1.2


DARK = torch.zeros(1, 100).index_fill(1, torch.tensor([99]), 1.0)


@pytest.mark.parametrize("targeted", [False, True])
def test_pixels_behind_a_threshold_are_found(targeted):
    targets = torch.ones(1).long() if targeted else None
    result = superdeepfool(Function(thresholds), DARK, targets=targets, budget=30)
    assert result.distance.item() < 1.25
    assert not result.settled.any()
    assert superdeepfool(Function(thresholds), DARK, budget=9).distance.item() > 4


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_scales_of_pixels_and_logits_do_not_matter(norm):
    plain = superdeepfool(Function(thresholds), DARK, norm=norm, budget=30)
    scaled = superdeepfool(
        Function(lambda x: 1000 * thresholds((x + 128) / 256)),
        256 * DARK - 128,
        norm=norm,
        budget=30,
        bounds=(-128, 128),
    )
    torch.testing.assert_close(scaled.distance / 256, plain.distance, rtol=0.01, atol=0)


def test_a_plateau_is_left():
    """The only slope at the image leads away from the cliff, where the bright pixel is off."""
    model = Function(lambda x: 1e-3 * x[:, 0] + 10 * (0.3 - x[:, 99]).relu() - 1)
    assert superdeepfool(model, DARK, budget=30).distance.item() == pytest.approx(0.8, rel=0.03)


def test_lenet_is_not_flattered(shared):
    """adv-lib's ALMA has a mean of 1.663 here after 100 steps."""
    model, images, labels = outside(shared, "mnist-lenet-pgd-linf", torch.arange(60))
    images, labels = (part[:48] for part in subjects.correct_only(model, images, labels))
    result = superdeepfool(model, images, labels, budget=30)
    assert result.distance.mean() < 1.663
    assert result.settled.float().mean() < 0.1


@pytest.mark.parametrize(
    "name", ["mnist-convsmall-diffai", "mnist-convsmall-pgd", "mnist-mlp-256x2"]
)
def test_distances_lie_at_the_verified_bounds(shared, name):
    indices, safe, known = (part[:24] for part in subjects.brackets(name, shared / "models"))
    result = superdeepfool(*outside(shared, name, indices), norm="linf", budget=100)
    assert result.success.all() and (result.distance >= safe).all()
    assert (result.distance / known).median() <= 1.005


@pytest.mark.parametrize(
    ("name", "radius", "budget", "proven", "most"),
    [("mnist-cnn-a-adv", 0.3, 100, 152, 155), ("cifar10-cnn-a-adv", 2 / 255, 20, 97, 101)],
)
def test_accuracy_is_at_the_proven_one(shared, name, radius, budget, proven, most):
    indices = subjects.verified_indices(subjects.dataset_of(name), shared / "models")
    result = superdeepfool(*outside(shared, name, indices), norm="linf", budget=budget)
    assert proven <= (result.distance > radius).sum() <= most


def test_every_target_is_reached_on_a_rough_network(shared):
    model, images, _ = outside(shared, "mnist-convsmall-diffai", torch.arange(2).repeat(10))
    targets = torch.arange(20) // 2
    result = superdeepfool(model, images, targets=targets, budget=30)
    assert torch.equal(classify(model, result.adversarial), targets)


def test_optimality_is_the_fraction_of_the_area_that_could_be_won():
    best = torch.tensor([1.0, 2, 3, torch.inf])
    assert optimality(best, best) == 1
    assert optimality(torch.full((4,), torch.inf), best) == 0
    assert optimality(torch.tensor([2.0, 2, 9, torch.inf]), best) == pytest.approx(2 / 3)


def test_a_cliff_does_not_hide_a_nearer_boundary(shared):
    """This network is fooled by almost any change of 0.41. APGD breaks these images within 0.3."""
    model = subjects.load_layers(shared / "models" / "mnist-five-steps.safetensors")
    hidden = torch.tensor([29, 53, 60, 146, 154, 178])
    images, labels = subjects.images_at("mnist", shared / "data" / "mnist", hidden, "train")
    assert (superdeepfool(model, images, labels, norm="linf", budget=100).distance < 0.3).all()


@pytest.mark.parametrize(("norm", "most"), [("l1", 2.4), ("l0", 2)])
def test_sparse_norms_find_the_pixels_behind_a_threshold(norm, most):
    """The four pixels at 0.6 close the margin, and so do two at 0.9. The decoys take over 20."""
    distance = superdeepfool(Function(thresholds), DARK, norm=norm, budget=100).distance
    assert distance.item() <= most * 1.02
