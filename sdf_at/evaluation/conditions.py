"""The conditions under which every measurement is made."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.adapted import Adapted, Averaged
from sdf_at._core.checks import check_classes, check_counts, check_images
from sdf_at._core.contact import first_contact
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, behaviour_of, device_of, frozen, logits_of

PRECISION = "TF32 and autocast off"
_GRADIENT_DRAWS = 10
_IS_MONITORING = ContextVar("is_monitoring", default=False)


@contextmanager
def monitoring(is_on: bool = True) -> Iterator[None]:
    """For metrics that only follow a run: a GPU's convolutions keep TF32, if training has it."""
    token = _IS_MONITORING.set(is_on)
    try:
        yield
    finally:
        _IS_MONITORING.reset(token)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 and autocast off: a verdict that hangs on their rounding does not reproduce."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        for device_type in {"cpu", getattr(torch.accelerator.current_accelerator(), "type", "cpu")}:
            stack.enter_context(torch.autocast(device_type, enabled=False))
        switches = [backends.cuda.matmul, backends.mkldnn.matmul]
        switches += [] if _IS_MONITORING.get() else [backends.cudnn.conv]
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # torch's older switches raise when they disagree with the newer, so they follow suit.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        if not _IS_MONITORING.get():
            with suppress(RuntimeError):
                stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
                backends.cudnn.allow_tf32 = False
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield


@contextmanager
def measuring(model: Model, seed: int = 0) -> Iterator[None]:
    """Eval mode, full precision, and a random state of its own, as other libraries reseed it."""
    device = device_of(model, torch.device("cpu"))
    forked = torch.random.fork_rng(
        [] if device.type == "cpu" else [device], device_type=device.type
    )
    with frozen(model), full_precision(), forked:
        torch.manual_seed(seed)
        yield


def predict(model: Model, images: Tensor, batch_size: int) -> Tensor:
    """Each image's class, or -1 where the logits are NaN. Call it while `measuring`."""
    device = device_of(model, images.device)
    classes = torch.empty(len(images), dtype=torch.long, device=images.device)
    for start in range(0, len(images), batch_size):
        logits = logits_of(model, images[start : start + batch_size].to(device))
        classes[start : start + batch_size] = logits.argmax(1).where(~logits.isnan().any(1), -1)
    return classes


def count_classes(model: Model, images: Tensor) -> int:
    return logits_of(model, images[:1].to(device_of(model, images.device))).shape[1]


def checked_model(model: Model, images: Tensor, domain: Domain = PIXELS) -> Adapted:
    """The model as an ordinary classifier, once the images are known to be fit to try it on."""
    check_images(images, domain)
    if not len(images):
        raise InputError("There are no images to measure.")
    return first_contact(model, images)


def averaged(model: Model, batch_size: int) -> tuple[Model, int]:
    """What a minimum-norm attack is run on, and the batch size that takes the same memory.

    A model that is known to be random has no one boundary, but the mean of its logits has.
    """
    behaviour = behaviour_of(model)
    if behaviour is None or not behaviour.random:
        return model, batch_size
    return Averaged(model, _GRADIENT_DRAWS), math.ceil(batch_size / _GRADIENT_DRAWS)


def checked_inputs(
    model: Model, images: Tensor, labels: Tensor | None, batch_size: int
) -> tuple[Tensor, Tensor]:
    """Copies that autograd accepts, with the model's own labels if none are given."""
    check_counts(batch_size=batch_size)
    images = images.detach().clone(memory_format=torch.contiguous_format)
    if labels is None:
        return images, predict(averaged(model, batch_size)[0], images, batch_size).clamp(min=0)
    check_classes("labels", labels, len(images), count_classes(model, images))
    return images, labels.to(images.device, torch.long, copy=True)
