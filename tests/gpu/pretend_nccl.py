"""Collectives between pretend GPUs. gloo carries the bytes, under NCCL's rules."""

import torch
from lightning.pytorch.strategies import ddp
from torch import distributed

from tests.gpu.pretend import STATE, each_tensor, held, tensors_in


class _Done:
    def is_completed(self):
        return True

    def wait(self):
        return True


def install():
    start = distributed.init_process_group
    distributed.init_process_group = lambda backend, device_id=None, **rest: start("gloo", **rest)
    for name in ("all_reduce", "all_gather", "broadcast"):
        setattr(distributed, name, _on_own_gpu_only(getattr(distributed, name)))
    distributed.barrier = _barrier
    distributed.broadcast_object_list = torch.inference_mode(False)(
        distributed.broadcast_object_list
    )
    distributed.get_backend = lambda group=None: "nccl"  # Lightning then tests in inference mode.
    ddp.DDPStrategy.configure_ddp, ddp._sync_module_states = _average_gradients, _share_weights
    torch.batch_norm_stats, torch.batch_norm_elemt = _statistics, _normalise
    torch.batch_norm_gather_stats_with_counts = _joint_statistics


def _on_own_gpu_only(collective):
    def call(*args, **kwargs):
        for tensor in tensors_in(args):
            if tensor.device != torch.device("cuda", STATE.current):
                raise RuntimeError(f"NCCL cannot {collective.__name__} a tensor on {tensor.device}")
        originals = each_tensor(held, args)
        is_mean = kwargs.get("op") == distributed.ReduceOp.AVG  # gloo has none.
        with torch.inference_mode(False), torch.no_grad():
            copies = each_tensor(torch.clone, originals)
            collective(*copies, **kwargs | ({"op": distributed.ReduceOp.SUM} if is_mean else {}))
            if is_mean:  # As in NCCL, a mean of integers is truncated.
                copies[0].copy_(copies[0] / distributed.get_world_size())
        with torch.inference_mode():
            for original, copy in zip(tensors_in(originals), tensors_in(copies), strict=True):
                original.copy_(copy)

    return call


def _barrier(*args, **kwargs):
    distributed.all_reduce(torch.zeros(1, device="cuda"))
    return _Done()


def _share_weights(module):
    for tensor in module.state_dict().values():
        distributed.broadcast(tensor, 0)


def _average_gradients(strategy):
    """In place of DDP's reducer, which needs real CUDA events."""

    def average(parameter):
        distributed.all_reduce(parameter.grad.div_(distributed.get_world_size()))

    _share_weights(strategy.model)
    for parameter in strategy.model.parameters():
        if parameter.requires_grad:
            parameter.register_post_accumulate_grad_hook(average)


# The kernels of SyncBatchNorm's forward pass, which a CPU lacks.
def _statistics(features, eps):
    variance, mean = torch.var_mean(features.transpose(0, 1).flatten(1), 1, correction=0)
    return mean, (variance + eps).rsqrt()


def _joint_statistics(features, means, scales, running_mean, running_var, momentum, eps, counts):
    total = counts.sum()
    mean = counts @ means / total
    variance = counts @ (scales**-2 - eps + (means - mean).square()) / total
    if running_mean is not None:
        running_mean.lerp_(mean, momentum)
        running_var.lerp_(variance * total / (total - 1), momentum)
    return mean, (variance + eps).rsqrt()


def _normalise(features, weight, bias, mean, scale, eps):
    return torch.batch_norm(features, weight, bias, mean, scale**-2 - eps, False, 0, eps, False)
