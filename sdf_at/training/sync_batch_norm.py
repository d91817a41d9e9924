"""Batch norm over all processes on CPUs, where torch's SyncBatchNorm refuses to run."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch.plugins import LayerSync
from torch import Tensor, distributed, nn
from torch.nn.modules.batchnorm import _BatchNorm


class CpuBatchNormSync(LayerSync):
    def apply(self, model: nn.Module) -> nn.Module:
        for layer in model.modules():
            if isinstance(layer, _BatchNorm):
                vars(layer)["forward"] = partial(_synced_forward, layer)
        return model

    def revert(self, model: nn.Module) -> nn.Module:
        for layer in model.modules():
            if isinstance(layer, _BatchNorm):
                vars(layer).pop("forward", None)
        return model


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone()
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return _SumOverProcesses.forward(context, gradient.contiguous())


def _synced_forward(layer: _BatchNorm, features: Tensor) -> Tensor:
    if not layer.training:  # So an attack, which runs in eval mode, starts no collective.
        return type(layer).forward(layer, features)
    others, per_channel = [0, *range(2, features.ndim)], (-1, *[1] * (features.ndim - 2))
    count = features.numel() // features.shape[1] * distributed.get_world_size()
    mean = _SumOverProcesses.apply(features.float().sum(others)) / count
    centred = features - mean.view(per_channel)
    variance = _SumOverProcesses.apply(centred.square().sum(others)) / count
    if layer.running_mean is not None and layer.running_var is not None:
        batches = layer.get_buffer("num_batches_tracked").add_(1)
        share = 1 / int(batches) if layer.momentum is None else layer.momentum
        layer.running_mean.lerp_(mean.detach(), share)
        layer.running_var.lerp_(variance.detach() * count / max(count - 1, 1), share)
    output = centred * (variance + layer.eps).rsqrt().view(per_channel)
    if layer.affine:
        output = output * layer.weight.view(per_channel) + layer.bias.view(per_channel)
    return output.to(features.dtype)
