"""Make model files as other people do, and check what they load as."""

import json
import pathlib

import torch
from safetensors.torch import save_file

IMAGES = torch.rand(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
PLAIN = {"mean": [0], "std": [1]}
RELU = {"architecture": "WideResNet,activation=relu", **PLAIN}


def used(network):
    """With batch-norm statistics that are not the defaults."""
    with torch.no_grad():
        network.train()(IMAGES)
    return network.eval()


def saved(content, folder):
    torch.save(content, folder / "model.pt")
    return folder / "model.pt"


def assert_same_logits(model, origin, images=IMAGES):
    assert not any(module.training for module in model.modules())
    torch.testing.assert_close(model(images), origin(images))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def prefixed(prefix, network):
    return {prefix + key: value for key, value in network.state_dict().items()}


def carded(folder, weights, class_path=None, init_args=None, **fields):
    """A safetensors file with a card that is written by hand."""
    architecture = class_path and {"class_path": class_path, "init_args": init_args or {}}
    card = json.dumps({"format": 1, "architecture": architecture, **fields})
    save_file(dict(weights), folder / "model.safetensors", {"sdf_at": card})
    return folder / "model.safetensors"
