"""A network together with its input normalisation."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import logits_of
from sdf_at.models.flip_averaging import FlipAveraging, flip_averaging_parts
from sdf_at.models.loading.card import Card, describe, keep_init_args

NAMES_FOR_CLASSES = ("classes", "num_classes", "n_classes")


class Classifier(FlipAveraging):
    """Takes pixels in [0, 1], and normalises them as its card says before calling the network.

    `notes` are sentences for the user on how it was loaded.
    """

    card: Card
    mean: Tensor | None
    std: Tensor | None

    def __init__(self, network: nn.Module, card: Card) -> None:
        super().__init__()
        if (card.mean is None) != (card.std is None):
            raise InputError("Give both mean and std, or neither.")
        if card.std is not None and not all(0 < value < math.inf for value in card.std):
            raise InputError(f"Each std is above 0, unlike {card.std}.")
        if card.mean is not None and not all(map(math.isfinite, card.mean)):
            raise InputError(f"Each mean is a finite number, unlike {card.mean}.")
        self.network, self.mirror = network, card.mirror
        self.card = replace(card, architecture=describe(network), assumed=None)
        self.notes: list[str] = []
        for name, values in (("mean", card.mean), ("std", card.std)):
            self.register_buffer(name, None if values is None else torch.tensor(values).float())

    def train(self, mode: bool = True) -> Self:
        try:
            return super().train(mode)
        except NotImplementedError:  # A torch.export program keeps the mode it was exported in.
            if mode:
                raise
            return self

    def forward(self, images: Tensor, *arguments: Any, **options: Any) -> Any:
        """Further arguments go to the network."""
        if self.mean is not None and self.std is not None:
            if isinstance(images.shape[1], int):  # While it is traced, sizes are tensors.
                _check_channels(self.mean, self.std, images)
            per_channel = (-1, *[1] * (images.ndim - 2))
            images = (images - self.mean.view(per_channel)) / self.std.view(per_channel)
        if not self.mirror or self.training:
            return self.network(images, *arguments, **options)
        if not (arguments or options):
            return self.over_views(partial(logits_of, self.network), images)
        return self.over_views(lambda view: self.network(view, *arguments, **options), images)

    def stop_flip_averaging(self) -> None:
        for part in flip_averaging_parts(self):
            part.mirror = False
            if "mirror" in getattr(part, "init_args", ()):
                vars(part)["init_args"]["mirror"] = False
        self.card = replace(self.card, architecture=describe(self.network), mirror=False)


def _check_channels(mean: Tensor, std: Tensor, images: Tensor) -> None:
    if not {len(mean), len(std)} <= {1, images.shape[1]}:
        raise InputError(
            f"The model's mean has {len(mean)} values and its std {len(std)}, but the images have "
            f"{images.shape[1]} channel(s)."
        )


def with_new_head(network: nn.Module, classes: int) -> nn.Module:
    """One that can be built again is, so that auxiliary heads change too and its files open."""
    init_args = (describe(network) or {}).get("init_args", {})
    if not (names := init_args.keys() & NAMES_FOR_CLASSES):
        replace_head(network, classes)
        return network
    init_args |= dict.fromkeys(names, classes)
    new = type(network)(**init_args)
    keep_init_args(new, init_args)
    shapes = {key: value.shape for key, value in new.state_dict().items()}
    kept = {k: value for k, value in network.state_dict().items() if shapes.get(k) == value.shape}
    new.load_state_dict(kept, strict=False)
    return new


def replace_head(network: nn.Module, classes: int) -> None:
    """Swap the last linear layer for a new one with `classes` outputs, if it has another number."""
    heads = [item for item in network.named_modules() if isinstance(item[1], nn.Linear)]
    if not heads or not heads[-1][0]:
        raise InputError(f"The model has no linear head to refit to {classes} classes.")
    name, head = heads[-1]
    if head.out_features == classes:
        return
    # A distilled network, such as DeiT, averages two heads.
    has_two = "dist" in name and len(heads) > 1 and heads[-2][1].out_features == head.out_features
    for name, head in heads[-1 - has_two :]:
        new = nn.Linear(head.in_features, classes, bias=head.bias is not None)
        network.set_submodule(name, new)
    vars(network).pop("init_args", None)  # They would build the old head.
