"""Two processes with half a batch each must compute what one does with the whole."""

import copy
import os
import warnings

import pytest
import torch
from torch import distributed, nn

from sdf_at.training.sync_batch_norm import BatchNormSync
from tests.gpu.machines import BOTH
from tests.processes import results_of_two_ranks

TIMM_NETWORKS = ["efficientnet_b0", "regnety_002", "densenet121", "mobilenetv3_small_050"]


class Squared(nn.BatchNorm2d):
    def forward(self, features):
        return super().forward(features).square()


class ByHand(nn.BatchNorm2d):
    def forward(self, features):
        return features - features.mean(0)


def network_named(name):
    with warnings.catch_warnings(action="ignore"):
        import timm

    torch.manual_seed(0)
    if name == "own":
        layers = [nn.Conv2d(3, 4, 3), Squared(4, momentum=None), nn.Flatten(), nn.Linear(3600, 5)]
        return nn.Sequential(*layers, nn.BatchNorm1d(5, affine=False, track_running_stats=False))
    return timm.create_model(
        name, num_classes=5, zero_init_last=False if "regnet" in name else None
    )


def join(backend):
    distributed.init_process_group(backend, rank=int(os.environ["LOCAL_RANK"]), world_size=2)


def compare(name, device):
    """In training, then with the statistics that it left, and then converted back."""
    alone, images = network_named(name), torch.rand(16, 3, 32, 32)
    synced = BatchNormSync().apply(copy.deepcopy(alone).to(device))
    own = slice(distributed.get_rank(), None, 2)
    part, needs_gradient = images[own].to(device), name == "own" and device == "cpu"
    with torch.set_grad_enabled(needs_gradient):
        expected, logits = alone(images.requires_grad_())[own], synced(part.requires_grad_())
        torch.testing.assert_close(
            logits.cpu(), expected, atol=2e-3 * expected.std().item(), rtol=0
        )
    if needs_gradient:
        copy.deepcopy(alone)(images)[:, 0].exp().sum().backward()
        logits[:, 0].exp().sum().backward()
        torch.testing.assert_close(part.grad, images.grad[own], atol=1e-4, rtol=1e-3)
    with torch.no_grad():
        for one, other in zip(synced.buffers(), alone.buffers(), strict=True):
            torch.testing.assert_close(one.cpu(), other, atol=1e-3, rtol=1e-3)
        alone.load_state_dict(synced.state_dict())
        expected = alone.eval()(images[own])
        torch.testing.assert_close(synced.eval()(part).cpu(), expected, atol=1e-4, rtol=1e-3)
        reverted = BatchNormSync().revert(synced)
    assert list(map(type, reverted.modules())) == list(map(type, alone.modules()))
    assert not any("forward" in vars(layer) for layer in reverted.modules())
    return name


def on_the_cpu():
    join("gloo")
    with pytest.warns(UserWarning, match="ByHand does not call"):
        BatchNormSync().apply(ByHand(3))(torch.rand(2, 3, 2, 2))
    return [compare(name, "cpu") for name in [*TIMM_NETWORKS, "own"]]


def test_subclasses_keep_their_logits():
    assert results_of_two_ranks(on_the_cpu) == [[*TIMM_NETWORKS, "own"]] * 2


def on_gpus():
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    torch.backends.cudnn.allow_tf32 = False
    join("nccl")
    return [compare(name, f"cuda:{distributed.get_rank()}") for name in ("regnety_002", "own")]


@pytest.mark.parametrize("machine", BOTH)
def test_subclasses_keep_their_logits_on_gpus(machine):
    assert machine.run_two_ranks(on_gpus) == [["regnety_002", "own"]] * 2
