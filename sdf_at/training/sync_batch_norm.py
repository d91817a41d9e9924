"""Batch norm over all processes, for any subclass and on any device.

torch's converter replaces each layer, which drops what a subclass adds, such as timm's activations.
Here a layer keeps its own `forward`, and only its call of `batch_norm` is replaced.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch.plugins import LayerSync
from torch import Tensor, distributed, nn
from torch.nn.modules._functions import SyncBatchNorm as FusedSyncBatchNorm
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode


class BatchNormSync(LayerSync):
    def apply(self, model: nn.Module) -> nn.Module:
        for layer in _unsynchronised_layers(model):
            vars(layer)["forward"] = partial(_synced_forward, layer)
        return model

    def revert(self, model: nn.Module) -> nn.Module:
        for layer in _unsynchronised_layers(model):
            vars(layer).pop("forward", None)
        return model


def is_synchronised(layer: nn.Module) -> bool:
    return isinstance(layer, nn.SyncBatchNorm) or "forward" in vars(layer)


def _unsynchronised_layers(model: nn.Module) -> list[_BatchNorm]:
    layers = (layer for layer in model.modules() if isinstance(layer, _BatchNorm))
    return [layer for layer in layers if not isinstance(layer, nn.SyncBatchNorm)]


def _synced_forward(layer: _BatchNorm, *inputs: Any, **options: Any) -> Any:
    if not layer.training:  # So an attack, which runs in eval mode, starts no collective.
        return type(layer).forward(layer, *inputs, **options)
    with _Synchronising() as mode:
        output = type(layer).forward(layer, *inputs, **options)
    if not mode.has_met_batch_norm:
        warnings.warn(
            f"{type(layer).__name__} does not call torch.nn.functional.batch_norm, so "
            "sync_batchnorm leaves its statistics to each process.",
            stacklevel=1,
        )
    return output


class _Synchronising(TorchFunctionMode):
    has_met_batch_norm = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is nn.functional.batch_norm:
            self.has_met_batch_norm = True
            if kwargs["training"]:
                return _synced_batch_norm(*args, **kwargs)
        return func(*args, **kwargs or {})


def _synced_batch_norm(
    features: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    processes = distributed.get_world_size()
    if features.device.type != "cpu":  # torch has these kernels for accelerators only.
        arguments = features, weight, bias, running_mean, running_var, eps, momentum
        return FusedSyncBatchNorm.apply(*arguments, distributed.group.WORLD, processes)
    others, per_channel = [0, *range(2, features.ndim)], (-1, *[1] * (features.ndim - 2))
    count = features.numel() // features.shape[1] * processes
    mean = _SumOverProcesses.apply(features.float().sum(others)) / count
    centred = features - mean.view(per_channel)
    variance = _SumOverProcesses.apply(centred.square().sum(others)) / count
    if running_mean is not None and running_var is not None:
        running_mean.lerp_(mean.detach(), momentum)
        running_var.lerp_(variance.detach() * count / max(count - 1, 1), momentum)
    output = centred * (variance + eps).rsqrt().view(per_channel)
    if weight is not None:
        output = output * weight.view(per_channel)
    if bias is not None:
        output = output + bias.view(per_channel)
    return output.to(features.dtype)


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone()
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return _SumOverProcesses.forward(context, gradient.contiguous())
