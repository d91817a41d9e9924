"""Copy to a GPU without making the host wait for it."""

import contextlib

import torch
from torch import Tensor


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Only a copy from pinned memory is sure to leave the host free to queue more work."""
    if device.type != "cuda" or tensor.device.type != "cpu":
        return tensor.to(device)
    with contextlib.suppress(RuntimeError):  # Pinned memory can run out; the copy still works.
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)
