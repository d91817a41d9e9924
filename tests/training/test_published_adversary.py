"""The training form of published SDF, against the attack whose steps it takes."""

import pytest
import torch
from torch import nn

from sdf_at.attacks import superdeepfool
from sdf_at.training import SuperDeepFool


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
    examples = SuperDeepFool(norm=norm, cap=None)(network, images, labels)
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
