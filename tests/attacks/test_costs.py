"""What a batch costs besides the model's passes, and which passes are left out."""

from functools import partial

import pytest
import torch

from benchmarks import subjects
from benchmarks.attack_operations import count
from sdf_at.attacks import superdeepfool
from sdf_at.training import SuperDeepFool
from tests.helpers import classify, linear


@pytest.mark.parametrize(
    ("attack", "most_waits"),
    [
        (partial(superdeepfool, budget=20), 14),
        (partial(superdeepfool, budget=20, norm="linf"), 15),
        (SuperDeepFool(), 29),
    ],
    ids=["l2", "linf", "published adversary"],
)
def test_a_batch_issues_few_operations_outside_the_model(shared, attack, most_waits):
    model = subjects.load("cifar10-cnn-a-adv", shared / "models")
    operations = count(attack, model, *subjects.cifar(shared / "data" / "cifar10", 128))
    assert 500 < operations.names.total() <= 2000 and 0 < operations.waits <= most_waits


def test_converged_images_stop_early_and_the_others_go_on():
    flat, points = linear(40, 3), 0.3 + 0.4 * torch.rand(8, 40)
    is_wavy = torch.arange(8) % 2
    points[:, 0], movable = is_wavy, torch.arange(40) > 0

    def model(batch):
        waves = 1e-3 * (3000 * batch[:, 1:]).sin()
        return flat(torch.cat([batch[:, :1], batch[:, 1:] + batch[:, :1] * waves], 1))

    result = superdeepfool(model, points, budget=20, mask=movable)
    assert result.success.all() and result.settled[::2].all()
    assert (result.backwards[::2] < 15).all() and (result.backwards[1::2] == 20).all()
    alone = superdeepfool(flat, points[::2], budget=None, mask=movable)
    torch.testing.assert_close(result.distance[::2], alone.distance, rtol=3e-3, atol=0)


def test_the_adversary_compares_few_of_many_classes():
    model, images = linear(100, 1000), 0.4 + 0.2 * torch.rand(64, 100)
    labels = classify(model, images)
    examples = SuperDeepFool(cap=None, line_search=True)(model, images, labels)
    attacked = superdeepfool(model, images, labels, budget=None)
    assert examples.backwards < 0.7 * attacked.backwards.float().mean()
    assert examples.norm.mean() < 1.005 * attacked.distance.mean()
