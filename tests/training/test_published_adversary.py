"""Published SDF as the training adversary, against the same loop as an attack."""

import pytest
import torch
from torch import nn

from sdf_at.attacks import superdeepfool
from sdf_at.training import SuperDeepFool
from tests.helpers import Function


def network_and_batch(classes):
    layers = nn.Flatten(), nn.Linear(48, 64), nn.SiLU(), nn.Linear(64, classes)
    network, images = nn.Sequential(*layers).eval(), torch.rand(64, 3, 4, 4)
    with torch.no_grad():
        network[1].weight *= 4
        network[3].bias -= network(images).mean(0)
        return network, images, network(images).argmax(1)


def batch_sizes_of(network):
    sizes = []
    network.register_forward_hook(lambda layer, inputs, logits: sizes.append(len(logits)))
    return sizes


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("classes", [2, 10, 30])
def test_it_finds_the_attack_s_distances_in_calls_no_larger_than_the_batch(norm, classes):
    network, images, labels = network_and_batch(classes)
    attacked = superdeepfool(network, images, labels, norm=norm, budget=None, iterations=6)
    sizes = batch_sizes_of(network)
    examples = SuperDeepFool(norm=norm, cap=None, line_search=True)(network, images, labels)
    assert max(sizes) <= len(images)
    assert (network(examples.images).argmax(1) != labels).all()
    assert float(examples.norm.mean() / attacked.distance.mean()) == pytest.approx(1, abs=0.01)


def test_half_precision_makes_no_stragglers():
    network, images, labels = network_and_batch(10)
    sizes = batch_sizes_of(network)
    SuperDeepFool()(network, images, labels)
    in_float32 = len(sizes)
    with torch.autocast("cpu", torch.bfloat16):
        SuperDeepFool()(network, images, labels)
    assert len(sizes) - in_float32 <= 1.5 * in_float32


def plain_sdf(network, image, label):
    """The paper's Algorithm 2 for one image and one logit, with the authors' added projection."""

    def linearised(point):
        point = point.clone().requires_grad_()
        margin = (1 - 2 * label) * network(point[None]).squeeze()
        return margin.detach(), torch.autograd.grad(margin, point)[0]

    point = image
    for _ in range(6):
        if linearised(point)[0] > 0:
            break
        crossed = point
        margin, normal = linearised(crossed)
        while margin <= 0:
            crossed = crossed + 1.02 * (margin.abs() + 1e-6) * normal / normal.square().sum()
            margin, normal = linearised(crossed)
        point = point + (crossed - image).dot(normal) * normal / normal.square().sum()
    return point - image


def outside_an_ellipsoid():
    axes = torch.linspace(1, 12, 8)
    network = Function(lambda points: 0.02 - (axes * (points - 0.5).square()).sum(1))
    directions = nn.functional.normalize(torch.randn(40, 8))
    return network, 0.5 + 0.15 * directions, torch.zeros(40, dtype=torch.long)


def test_it_is_the_paper_s_algorithm_on_a_curved_boundary():
    network, images, labels = outside_an_ellipsoid()
    expected = torch.stack([plain_sdf(network, image, 0) for image in images])
    found = SuperDeepFool()(network, images, labels).images - images
    searched = SuperDeepFool(line_search=True)(network, images, labels).images - images
    errors = [((one - expected).norm(dim=1) / expected.norm(dim=1)) for one in (found, searched)]
    assert errors[0].median() < 0.02 and errors[1].median() > 0.3


def test_a_line_search_brings_budgeted_examples_onto_the_boundary():
    network, images, labels = network_and_batch(10)
    labels[0] = (labels[0] + 1) % 10
    examples = SuperDeepFool(3, cap=None, line_search=True)(network, images, labels)
    attacked = superdeepfool(network, images, labels, budget=3)
    torch.testing.assert_close(examples.norm, attacked.distance, atol=1e-4, rtol=1e-2)
