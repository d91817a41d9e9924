import pytest
import torch

from benchmarks import subjects
from sdf_at.attacks import AttackResult, deepfool, superdeepfool
from sdf_at.models import load_model
from tests.helpers import Function, classify, linear


@pytest.fixture
def images():
    return 0.3 + 0.4 * torch.rand(8, 40)


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("budget", [None, 10, 30, 100])
def test_a_linear_model_is_settled(images, norm, budget):
    assert superdeepfool(linear(40, 3), images, norm=norm, budget=budget).settled.all()


@pytest.mark.parametrize(
    ("attack", "budget"), [(superdeepfool, 4), (deepfool, 20), (deepfool, None)]
)
def test_an_attack_that_cannot_tell_settles_only_misclassified_images(images, attack, budget):
    model = linear(40, 3)
    wrong = torch.arange(8) < 3
    result = attack(model, images, (classify(model, images) + wrong) % 3, budget=budget)
    assert result.success.all() and torch.equal(result.settled, wrong)


@pytest.mark.parametrize("budget", [None, 20])
def test_a_failure_is_never_settled(images, budget):
    masked = Function(lambda x: linear(40, 3)(x.round()))
    assert not superdeepfool(masked, images, budget=budget).settled.any()
    assert not superdeepfool(linear(40, 3), images, budget=budget, cap=1e-6).settled.any()


def test_a_result_can_be_built_from_the_five_released_fields():
    distance, passes = torch.tensor([0, 1, torch.inf]), torch.ones(3).long()
    result = AttackResult(torch.zeros(3, 2), distance.isfinite(), distance, passes, passes)
    assert result.settled.tolist() == [True, False, False]


def test_more_passes_do_little_for_the_settled_images_of_a_smooth_network(shared):
    model = subjects.load("cifar10-cnn-a-adv", shared / "models")
    images, _ = subjects.cifar(shared / "data" / "cifar10", 24)
    short, long = (superdeepfool(model, images, budget=budget) for budget in (20, 100))
    assert short.settled.float().mean() > 0.8
    assert (short.distance / long.distance)[short.settled].median() < 1.005


def test_the_default_goes_on_only_where_twenty_steps_have_not_settled():
    model, images = load_model("mnist-linf"), (torch.rand(3, 1, 28, 28) > 0.8).float()
    default, short, long = (superdeepfool(model, images, budget=b) for b in ("auto", 20, 100))
    assert not short.settled.all() and (default.backwards > 20)[~short.settled].all()
    nearest = short.distance.where(short.settled, short.distance.minimum(long.distance))
    torch.testing.assert_close(default.distance, nearest, rtol=0.15, atol=0)
    assert (default.distance <= short.distance).all()
    flat, points = linear(64, 4), torch.rand(4, 1, 8, 8)
    assert superdeepfool(flat, points).backwards.max() <= 20
    published = superdeepfool(flat, points, budget=None)
    assert torch.equal(superdeepfool(flat, points, iterations=50).backwards, published.backwards)
