"""A model in train mode: the parts that stay frozen, and the batches that batch norm needs."""

from collections.abc import Sized
from contextlib import ExitStack
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import BatchSampler

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen, modes_of, set_modes
from sdf_at.training.sync_batch_norm import is_synchronised


def frozen_parts(model: nn.Module) -> set[nn.Module]:
    """Those in eval mode with no weight to train, and batch norms that alone are in eval mode."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        for part in parent.children():
            weights = list(part.parameters())
            is_fixed = bool(weights) and not any(weight.requires_grad for weight in weights)
            is_singled_out = isinstance(part, _BatchNorm) and getattr(parent, "training", False)
            if not getattr(part, "training", True) and (is_fixed or is_singled_out):
                found.update(part.modules())
    return found


def train_unless_frozen(model: nn.Module, frozen: set[nn.Module]) -> None:
    set_modes(model, {part: part not in frozen for part in modes_of(model)})


def check_smallest_batch(model: nn.Module, trainer: Trainer, images: Tensor) -> None:
    """Refuse now an epoch that would end with one image, for a batch norm of single values."""
    batches: Any = getattr(trainer.train_dataloader, "batch_sampler", None)
    batches = getattr(batches, "batches", batches)  # Inside the one that records indices.
    if not isinstance(batches, BatchSampler) or not isinstance(batches.sampler, Sized):
        return
    last_size = len(batches.sampler) - (len(batches) - 1) * batches.batch_size
    if batches.drop_last or last_size != 1 or trainer.num_training_batches < len(batches):
        return

    def refuse(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        if inputs[0][0, 0].numel() == 1:
            raise InputError(
                f"An epoch's last batch has one image, on which {type(layer).__name__} cannot "
                "train. Give the training DataLoader drop_last=True."
            )

    layers = [one for one in model.modules() if isinstance(one, _BatchNorm) and one.training]
    with ExitStack() as hooks:
        for layer in layers:
            if not is_synchronised(layer):
                hooks.enter_context(layer.register_forward_pre_hook(refuse))
        with torch.random.fork_rng([]), frozen(model):
            model(images[:1])
