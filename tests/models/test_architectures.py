import pytest
import torch
from torch import nn

from sdf_at import InputError
from sdf_at.models import (
    CifarCNN,
    LeNet,
    MobileNet,
    PreActResNet18,
    ResNet18,
    SmallCNN,
    SpeedNet,
    WideResNet,
)

KINDS = [WideResNet, ResNet18, PreActResNet18, MobileNet, LeNet, SmallCNN, CifarCNN]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("activation", "layer"), [("silu", nn.SiLU), ("gelu", nn.GELU)])
def test_the_activation_is_used_throughout_and_changes_no_key(kind, activation, layer):
    with torch.device("meta"):
        network, plain = kind(activation=activation), kind()
    used = {type(part) for part in network.modules()} & {nn.ReLU, nn.SiLU, nn.GELU}
    assert used == {layer} and network.init_args["activation"] == activation
    assert list(network.state_dict()) == list(plain.state_dict())


def test_an_unknown_activation_is_refused():
    with pytest.raises(InputError, match="'silu' or 'gelu', not 'swish'"):
        WideResNet(10, 1, activation="swish")


@pytest.mark.parametrize("shape", [(3, 32, 32), (1, 8, 8), (3, 37, 51), (2, 4, 5)])
def test_speed_net_takes_any_image_and_its_stem_is_a_plain_convolution(shape):
    network = SpeedNet([4, 8, 6], [0, 1, 0], classes=7, channels=shape[0]).eval()
    images, stem = torch.rand(3, *shape), network.layers[0].conv
    torch.testing.assert_close(stem(images), nn.Conv2d.forward(stem, images))
    assert network(images).shape == (3, 7)


@pytest.mark.parametrize("sizes", [([], []), ([4, 8], [0]), ([0], [0]), ([4], [-1])])
def test_speed_net_refuses_sizes_that_make_no_network(sizes):
    with pytest.raises(InputError, match=r"widths|blocks"):
        SpeedNet(*sizes)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("shape", [(3, 32, 32), (1, 8, 8), (2, 13, 19), (3, 4, 5)])
def test_speed_net_s_forms_for_mixed_precision_change_no_value(shape, training):
    """Autocast leaves float64 alone, so they can be compared without its rounding."""
    network = SpeedNet([4, 8, 6], [0, 1, 0], channels=shape[0]).double()
    images = torch.rand(5, *shape, dtype=torch.float64, requires_grad=True)
    network(images)  # For running statistics that matter.
    network.train(training).requires_grad_(training)
    inputs = [images, *network.parameters()] if training else [images]

    def derivatives(mixed):
        with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
            logits = network(images)
        first = torch.autograd.grad(logits.square().sum(), inputs, create_graph=True)
        return logits, first, torch.autograd.grad(first[0].square().sum(), images)

    torch.testing.assert_close(derivatives(True), derivatives(False))
