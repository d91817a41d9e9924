"""A network's weights, as each of the field's trainers saves them."""

import argparse
import collections
import copy
import pathlib

import numpy as np
import torch
from lightning.fabric.utilities.data import AttributeDict
from torch import nn

from tests.models.files import prefixed


def _optimizer(network):
    optimizer = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9)
    for weight in network.parameters():
        optimizer.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
    return optimizer.state_dict()


def _raw(network):
    """Stands for the weights that the network is the average of."""
    raw = copy.deepcopy(network)
    for weight in raw.parameters():
        weight.data *= 1.01
    return raw


def _statistics(prefix, mean, std):
    tensors = (torch.tensor(values).view(-1, 1, 1) for values in (mean, std))
    return dict(zip((f"{prefix}mean", f"{prefix}std"), tensors, strict=True))


def madry(network, mean, std):
    weights = _statistics("module.normalizer.new_", mean, std) | prefixed("module.model.", network)
    weights |= _statistics("module.attacker.normalize.new_", mean, std)
    weights |= prefixed("module.attacker.model.", network)
    schedule = {"milestones": collections.Counter([50]), "rate": np.interp([1], [0, 2], [0, 1])}
    return {"model": weights, "optimizer": _optimizer(network), "schedule": schedule, "epoch": 9}


def trades(network, mean, std):
    return network.state_dict() | prefixed("sub_block1.", network.block1)


def awp(network, mean, std):
    return {f"module.{key}": value for key, value in trades(network, mean, std).items()}


def robust_overfitting(network, mean, std):
    return {"state_dict": prefixed("module.", network), "test_robust_acc": 0.5, "test_loss": 0.6}


def hat(network, mean, std):
    weights = _statistics("module.0.", mean, std) | prefixed("module.1.", network)
    return {"model_state_dict": weights}


def dm_improves_at(network, mean, std):
    return {
        "model_state_dict": prefixed("module.0.", network),
        "unaveraged_model_state_dict": prefixed("module.0.", _raw(network)),
        "optimizer_state_dict": _optimizer(network),
    }


def timm(network, mean, std):
    return {
        "arch": "custom",
        "state_dict": _raw(network).state_dict(),
        "optimizer": _optimizer(network),
        "version": 2,
        "args": argparse.Namespace(model="custom", mean=None, std=None),
        "state_dict_ema": network.state_dict(),
        "metric": np.float32(80.0),
    }


def torchvision(network, mean, std):
    return {
        "model": _raw(network).state_dict(),
        "optimizer": _optimizer(network),
        "args": argparse.Namespace(model="custom", output_dir=pathlib.Path("out")),
        "model_ema": torch.optim.swa_utils.AveragedModel(network).state_dict(),
    }


def lightning(network, mean, std):
    loss = prefixed("criterion.", nn.CrossEntropyLoss(torch.ones(10)))
    return {
        "state_dict": prefixed("model.", network) | loss,
        "callbacks": {"ModelCheckpoint": {"best_model_score": torch.tensor(0.8)}},
        "optimizer_states": [_optimizer(network)],
        "hyper_parameters": AttributeDict(rate=0.1, loss=nn.CrossEntropyLoss),
        "history": collections.defaultdict(list, loss=collections.deque([1.0])),
    }


def whole_module(network, mean, std):
    return {"net": nn.DataParallel(network), "acc": 80.0}


STORING_STATISTICS = [madry, hat]
AVERAGED_SETS = {
    dm_improves_at: "#model_state_dict",
    timm: "#state_dict_ema",
    torchvision: "#model_ema",
}
LAYOUTS = [
    *STORING_STATISTICS,
    *(trades, awp, robust_overfitting, dm_improves_at, timm, torchvision, lightning, whole_module),
]
