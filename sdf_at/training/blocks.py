"""The blocks of any network, for layer-wise decay, frozen parts and gradient checkpointing."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from fnmatch import fnmatchcase
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from sdf_at._core.errors import InputError

_CONTAINERS = nn.Sequential | nn.ModuleList
_MOST_IN_A_BLOCK = 0.9  # Of all weights. A part with more is a whole backbone, in a wrapper.


def blocks_of(network: nn.Module) -> list[nn.Module]:
    """The outermost members of its sequences and lists that have a weight matrix or filters."""
    found = []
    for block in _members(network):
        is_backbone = _size(block) > _MOST_IN_A_BLOCK * _size(network)
        inner = blocks_of(block) if is_backbone else []
        found += inner or [block]
    return found


def _members(parent: nn.Module) -> Iterator[nn.Module]:
    for part in parent.children():
        is_member = isinstance(parent, _CONTAINERS) and not isinstance(part, _CONTAINERS)
        if is_member and any(weight.ndim > 1 for weight in part.parameters()):
            yield part
        else:
            yield from _members(part)


def _size(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())


def layers_of(network: nn.Module) -> list[list[nn.Parameter]]:
    """The weights of the stem, of each block and of the head, in that order."""
    block_of = {weight: block for block in blocks_of(network) for weight in block.parameters()}
    layers: list[list[nn.Parameter]] = []
    for _, run in groupby(network.parameters(), block_of.get):
        weights = list(run)
        if layers and all(weight.ndim <= 1 for weight in weights):  # A norm layer, on its own.
            layers[-1] += weights
        else:
            layers.append(weights)
    return layers


def rate_factors(network: nn.Module, decay: float) -> dict[nn.Parameter, float]:
    """The head has the whole rate, and each layer before it `decay` times that of the next."""
    if not 0 < decay <= 1:
        raise InputError(f"layer_decay is above 0 and at most 1, not {decay}.")
    layers = layers_of(network)
    if decay < 1 and len(layers) < 2:
        raise InputError("layer_decay needs a network with blocks in a Sequential or a ModuleList.")
    return {weight: decay**depth for depth, layer in enumerate(layers[::-1]) for weight in layer}


def freeze_parts(network: nn.Module, names: Sequence[str]) -> None:
    """They keep their weights and their batch norms' statistics, and have no dropout."""
    frozen = {weight for name in names for weight in _weights_named(network, name)}
    for weight in frozen:
        weight.requires_grad_(False)
    if names and not any(weight.requires_grad for weight in network.parameters()):
        raise InputError(f"With freeze {list(names)}, no weight is left to train.")
    for part in network.modules():
        if (weights := set(part.parameters())) and weights <= frozen:
            part.eval()


def _weights_named(network: nn.Module, name: str) -> list[nn.Parameter]:
    """A wrapper's names may be left out, so the matches that are nested least are meant."""
    named: dict[str, Any] = dict(network.named_modules()) | dict(network.named_parameters())
    matches = [path for path in named if fnmatchcase(f".{path}", f"*.{name}")]
    least = min((path.count(".") for path in matches), default=0)
    parts = [named[path] for path in matches if path.count(".") == least]
    found: list[nn.Parameter] = []
    for part in parts:
        found += part.parameters() if isinstance(part, nn.Module) else [part]
    if found:
        return found
    if name == "stem":
        return layers_of(network)[0]
    while len(children := list(network.children())) == 1:
        network = children[0]
    known = [own for own, part in network.named_children() if list(part.parameters())]
    raise InputError(f"freeze names {name}, but the network's parts are stem, {', '.join(known)}.")


def checkpoint_blocks(network: nn.Module) -> list[nn.Module]:
    """Those that save memory if they compute their insides again for the backward pass."""
    if not (blocks := [block for block in blocks_of(network) if list(block.children())]):
        raise InputError(
            "gradient_checkpointing needs a network with blocks in a Sequential or a ModuleList."
        )
    return blocks


def set_checkpointing(blocks: Sequence[nn.Module], is_on: bool) -> None:
    for block in blocks:
        vars(block).pop("forward", None)
        if is_on:
            vars(block)["forward"] = partial(_checkpointed, block)


def _checkpointed(block: nn.Module, *inputs: Any, **options: Any) -> Any:
    forward = partial(type(block).forward, block, **options)
    if not torch.is_grad_enabled():
        return forward(*inputs)

    def contexts() -> tuple[Any, Any]:
        return nullcontext(), _KeepingBuffers(block)

    return checkpoint(forward, *inputs, use_reentrant=False, context_fn=contexts)


class _KeepingBuffers:
    """Batch norm's statistics must see each batch once. An attack enters this once a gradient."""

    def __init__(self, block: nn.Module) -> None:
        self._parts = [part for part in block.modules() if part.training]

    def __enter__(self) -> None:
        self._kept = [
            (part, name, buffer)
            for part in self._parts
            for name, buffer in part.named_buffers(recurse=False)
        ]
        for part, name, buffer in self._kept:
            setattr(part, name, buffer.clone())

    def __exit__(self, *error: object) -> None:
        for part, name, buffer in self._kept:
            setattr(part, name, buffer)
