"""Turn any name for a model into a classifier that takes [0, 1] pixels."""

import os
import pkgutil
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from sdf_at._core.bundled import SHIPPED_MODEL, bundled
from sdf_at._core.errors import InputError
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.card import Card, build
from sdf_at.models.loading.robustbench import load_from_robustbench
from sdf_at.models.loading.state_dicts import (
    fits,
    infer_network,
    load_strictly,
    split_normalization,
)
from sdf_at.models.loading.weight_files import read_weights
from sdf_at.models.loading.zoos import load_from_timm, load_from_torchvision

_ZOOS = {"timm": load_from_timm, "torchvision": load_from_torchvision}
_FACTORY = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")


class UnknownArchitectureError(InputError):
    """The weights were read, but nothing says which network they belong to."""

    def __init__(self, message: str, card: Card) -> None:
        super().__init__(message)
        self.card = card


def load_model(
    source: str | os.PathLike[str],
    *,
    architecture: nn.Module | str | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    model_dir: str | os.PathLike[str] = "models",
) -> Classifier:
    """Load a model in eval mode, on the CPU. It takes pixels in [0, 1].

    Args:
        source: A checkpoint, state dict or safetensors file; a run's folder; the shipped
            `wrn-10-4-sdf`; `timm:NAME`, `torchvision:NAME`, `robustbench:NAME`; or
            `package.module:factory`.
        architecture: The network for a file's weights, where its keys do not tell: a module,
            `timm:NAME`, `torchvision:NAME` or `package.module:factory`.
        mean: Channel means to subtract, in place of any that the source gives.
        std: Channel standard deviations to divide by, likewise.
        model_dir: Where RobustBench keeps its weights.
    """
    name, path = os.fspath(source), Path(source).expanduser()
    try:
        if path.exists():
            model = _from_file(path / "last.ckpt" if path.is_dir() else path, architecture)
        elif name == SHIPPED_MODEL:
            model = _from_file(bundled("checkpoints") / f"{name}.safetensors", architecture)
        elif name.startswith("robustbench:"):
            model = load_from_robustbench(name.partition(":")[2], Path(model_dir).expanduser())
        else:
            model = _from_name(name, pretrained=True)
    except InputError as error:
        error.args = (f"Cannot load {name}: {error}",)
        raise
    if mean is not None or std is not None:
        card = replace(model.card, mean=list(mean or []) or None, std=list(std or []) or None)
        model = Classifier(model.network, card)
    return model.eval()


def _from_file(path: Path, architecture: nn.Module | str | None) -> Classifier:
    if not path.is_file():
        raise InputError(f"it is a folder with no {path.name}. Name a checkpoint file.")
    weights, card = read_weights(path)
    network, default_card = architecture, Card()
    if isinstance(network, str):
        named = _from_name(network, pretrained=False)
        network, default_card = named.network, named.card
    if network is None and card is not None and card.architecture is not None:
        network = build(card.architecture)
    # A zoo's own files lack the prefix of our wrapper around its network.
    inner = getattr(network, "network", None)
    target = inner if isinstance(inner, nn.Module) and fits(inner, weights) else network
    if card is None and (target is None or not fits(target, weights)):
        weights, mean, std = split_normalization(weights)
        card = default_card if mean is None else replace(default_card, mean=mean, std=std)
    network = infer_network(weights) if network is None else network
    if network is None:
        raise UnknownArchitectureError(
            f"its keys ({', '.join(list(weights)[:3])}...) match no known architecture. Give the "
            "architecture as timm:NAME, torchvision:NAME or package.module:factory.",
            card or default_card,
        )
    load_strictly(network if target is None else target, weights)
    return Classifier(network, card or default_card)


def _from_name(name: str, *, pretrained: bool) -> Classifier:
    zoo, _, model_name = name.partition(":")
    if zoo in _ZOOS:
        return _ZOOS[zoo](model_name, pretrained=pretrained)
    if not _FACTORY.fullmatch(name):
        raise InputError(
            f"there is no such file, nor is it {SHIPPED_MODEL}, timm:NAME, torchvision:NAME, "
            "robustbench:NAME or package.module:factory."
        )
    try:
        network = pkgutil.resolve_name(name)()
    except (ImportError, AttributeError) as error:
        raise InputError(f"{name} cannot be imported: {error}.") from error
    if not isinstance(network, nn.Module):
        raise InputError(f"{name}() returns a {type(network).__name__}, not a torch.nn.Module.")
    return network if isinstance(network, Classifier) else Classifier(network, Card())
