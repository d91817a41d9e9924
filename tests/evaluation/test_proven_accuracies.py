"""Other people's networks, on which complete verifiers have proved what holds."""

import pytest

from benchmarks import subjects
from sdf_at.evaluation import robust_accuracy

pytestmark = pytest.mark.usefixtures("short_autoattack")


@pytest.mark.parametrize(
    ("name", "epsilon", "proven", "highest"),
    [("mnist-cnn-a-adv", 0.3, 0.76, 0.775), ("cifar10-cnn-a-adv", 2 / 255, 0.485, 0.505)],
)
def test_auto_lies_just_above_the_proven_accuracy(shared, name, epsilon, proven, highest):
    dataset, models = subjects.dataset_of(name), shared / "models"
    indices = subjects.verified_indices(dataset, models)
    inputs = subjects.images_at(dataset, shared / "data" / dataset, indices)
    verdict = robust_accuracy(
        subjects.load(name, models), *inputs, norm="linf", epsilon=epsilon, suite="auto"
    )
    assert proven <= verdict.accuracy <= highest


def test_auto_breaks_no_image_that_is_verified_safe(shared):
    name, models, epsilon = "mnist-mlp-256x2", shared / "models", 0.035
    indices, safe, counterexample = subjects.brackets(name, models)
    inputs = subjects.images_at("mnist", shared / "data" / "mnist", indices)
    robust = robust_accuracy(
        subjects.load(name, models), *inputs, norm="linf", epsilon=epsilon, suite="auto"
    ).robust
    verified, refuted = safe >= epsilon, counterexample <= epsilon
    assert verified.any() and refuted.any()
    assert robust[verified].all() and robust[refuted].float().mean() < 0.1
