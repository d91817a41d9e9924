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
