"""A linear model behind Gaussian noise, whose accuracy under the best attack is known."""

import pytest
import torch

from sdf_at.evaluation import robust_accuracy
from tests.helpers import Function, linear

pytestmark = pytest.mark.usefixtures("short_autoattack")
IMAGES = 0.4 + 0.2 * torch.rand(40, 1, 8, 8, generator=torch.Generator().manual_seed(0))


def noisy(inner, noise):
    return Function(lambda images: inner(images + noise * torch.randn_like(images)))


@pytest.mark.parametrize(("noise", "epsilon"), [(0.01, 0.05), (0.1, 0.02), (0.05, 0)])
@pytest.mark.parametrize("suite", ["sdf", "auto"])
def test_accuracy_is_the_mean_over_the_noise(suite, noise, epsilon):
    inner = linear(64, 1)
    logits = inner(IMAGES).detach().squeeze(1)
    distance = logits.abs() / inner[1].weight.detach().norm()
    expected = torch.special.ndtr((distance - epsilon) / noise).mean()
    verdict = robust_accuracy(
        noisy(inner, noise), IMAGES, (logits > 0).long(), epsilon=epsilon, suite=suite
    )
    assert verdict.accuracy == pytest.approx(float(expected), abs=0.05)
    assert verdict.draws > 1 and "is random" in " ".join(verdict.warnings)


def test_autoattack_runs_its_rand_version():
    verdict = robust_accuracy(noisy(linear(64, 4), 0.01), IMAGES, epsilon=0.03)
    assert list(verdict.attacked) == ["sdf", "apgd-ce", "apgd-dlr"]
    assert not any("AutoAttack:" in warning for warning in verdict.warnings)


def test_a_single_sigmoid_is_read_as_a_probability():
    model = Function(lambda images: (8 * (images.flatten(1).mean(1) - 0.5)).sigmoid())
    labels = torch.tensor([0, 1, 1, 1])
    images = (0.45 + 0.1 * labels).view(4, 1, 1, 1).expand(4, 1, 8, 8)  # 0.4 from the boundary
    found = [robust_accuracy(model, images, labels, epsilon=e, suite="sdf") for e in (0.39, 0.41)]
    assert [verdict.accuracy for verdict in found] == [1, 0]
