"""The activation functions that our architectures offer."""

from typing import Literal, get_args

from torch import nn

from sdf_at._core.errors import InputError

Activation = Literal["relu", "silu", "gelu"]
ACTIVATIONS: tuple[Activation, ...] = get_args(Activation)


def activation_layer(activation: Activation) -> nn.Module:
    """SiLU is also known as Swish. Only ReLU works in place, as the others need their input."""
    if activation not in ACTIVATIONS:
        raise InputError(f"activation is 'relu', 'silu' or 'gelu', not {activation!r}.")
    if activation == "relu":
        return nn.ReLU(inplace=True)
    return nn.SiLU() if activation == "silu" else nn.GELU()
