import pytest
import torch

from sdf_at.training import NoisyFGSM
from tests.helpers import linear


@pytest.mark.parametrize(("norm", "order"), [("l2", 2), ("linf", torch.inf)])
def test_it_is_a_step_of_epsilon_from_noise_of_up_to_twice_that(norm, order):
    model, images = linear(16, 2), 0.45 + 0.1 * torch.rand(2000, 1, 4, 4)
    labels, epsilon = torch.zeros(2000, dtype=torch.long), 0.05
    jacobian = torch.autograd.functional.jacobian(model, images[:1])[0].flatten(1)
    uphill = jacobian[1] - jacobian[0]
    step = epsilon * (uphill.sign() if norm == "linf" else uphill / uphill.norm())
    examples = NoisyFGSM(epsilon, norm)(model, images, labels)
    noise = (examples.images - images).flatten(1) - step
    assert noise.norm(order, dim=1).max() == pytest.approx(2 * epsilon, rel=0.01)
    assert noise.mean(0).abs().max() < 0.15 * step.abs().max()
    assert examples.norm.max() > 2 * epsilon and examples.backwards == 1
