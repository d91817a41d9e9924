import pytest
import torch

from sdf_at.training import OnePass
from tests.helpers import linear


@pytest.mark.parametrize(("norm", "order", "dual"), [("l2", 2, 2), ("linf", torch.inf, 1)])
def test_an_example_lies_push_beyond_a_flat_boundary(norm, order, dual):
    model, images = linear(16, 2), 0.45 + 0.1 * torch.rand(40, 1, 4, 4)
    labels = torch.arange(40) % 2  # Half of the images are misclassified.

    def beyond(points):
        logits = model(points)
        lead = (logits[:, 1] - logits[:, 0]) * (1 - 2 * labels)
        return lead.detach() / slope

    jacobian = torch.autograd.functional.jacobian(model, images[:1])[0].flatten(1)
    slope = (jacobian[1] - jacobian[0]).norm(dual)
    steps = OnePass(push=0.05, norm=norm, cap=None).perturb(model, images, labels).view_as(images)
    assert torch.allclose(beyond(images + steps), beyond(images).clamp(min=0.05), atol=1e-4)
    shortest = (0.05 - beyond(images)).clamp(min=0)
    assert torch.allclose(steps.flatten(1).norm(order, dim=1), shortest, atol=1e-4)
