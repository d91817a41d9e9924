"""The conditions under which every measurement is made."""

import math
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from sdf_at._core.checks import check_classes, check_counts, check_images
from sdf_at._core.domain import Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import (
    Averaged,
    CheckedModel,
    Model,
    device_of,
    frozen,
    logits_of,
    traits_of,
)
from sdf_at._core.model_check import check_model

Result = TypeVar("Result")

PRECISION = "TF32 and autocast off"
_GRADIENT_DRAWS = 10
_IS_MONITORING = ContextVar("is_monitoring", default=False)
# cuBLAS, cuDNN, MPS and the CPU raise a plain RuntimeError.
_OUT_OF_MEMORY = re.compile("out ?of ?memory|ALLOC_FAILED|can't allocate memory", re.IGNORECASE)


@contextmanager
def monitoring(is_on: bool = True) -> Iterator[None]:
    """For metrics that only follow a run: they keep TF32, if training has it."""
    token = _IS_MONITORING.set(is_on)
    try:
        yield
    finally:
        _IS_MONITORING.reset(token)


@contextmanager
def tf32(is_on: bool) -> Iterator[None]:
    """A search may have it on. A verdict that hangs on its rounding does not reproduce."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv]
    with ExitStack() as stack:
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # torch's older switches raise when they disagree with the newer, so they follow suit.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("high" if is_on else "highest")
        with suppress(RuntimeError):
            stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = is_on
        for switch in switches:
            switch.fp32_precision = "tf32" if is_on else "ieee"
        yield


def searches_in_tf32(model: Model, images: Tensor) -> bool:
    """Whether attacks are to turn TF32 on, and have what they find judged again without it.

    A random model's second answer would prove nothing.
    """
    traits, device = traits_of(model), device_of(model, images.device)
    return device.type == "cuda" and not _IS_MONITORING.get() and not (traits and traits.random)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 and autocast off."""
    accelerator = getattr(torch.accelerator.current_accelerator(), "type", "cpu")
    with (
        torch.autocast("cpu", enabled=False),
        torch.autocast(accelerator, enabled=False),
        nullcontext() if _IS_MONITORING.get() else tf32(False),
    ):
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


def uncompiled() -> AbstractContextManager[Any]:
    """Compiled models run eagerly. If there are none, the compiler's slow import is saved."""
    if "torch._dynamo" in sys.modules:
        return torch.compiler.set_stance("force_eager")
    return nullcontext()


def is_out_of_memory(error: Exception) -> bool:
    """cuDNN, cuBLAS and the CPU raise plain errors for it."""
    return bool(_OUT_OF_MEMORY.search(repr(error)))


def within_memory(work: Callable[[int], Result], batch_size: int) -> Result:
    """Call `work` with the batch size, and with half as much each time that memory runs out."""
    while True:
        try:
            return work(batch_size)
        except (RuntimeError, InputError) as error:
            if not is_out_of_memory(error):
                raise
            if batch_size == 1:
                raise InputError(
                    "The device ran out of memory on a single image. Stop its other processes, or "
                    "use a larger one."
                ) from error
        batch_size = math.ceil(batch_size / 2)
        torch.cuda.empty_cache()


def classes_of(logits: Tensor) -> Tensor:
    """Each row's class, or -1 where the logits are NaN."""
    return logits.argmax(1).where(~logits.isnan().any(1), -1)


def predict(model: Model, images: Tensor, batch_size: int) -> Tensor:
    """Each image's class, or -1 where the logits are NaN. Call it while `measuring`."""
    device = device_of(model, images.device)

    def classify(size: int) -> Tensor:
        classes = torch.empty(len(images), dtype=torch.long, device=images.device)
        for start in range(0, len(images), size):
            rows = slice(start, start + size)
            classes[rows] = classes_of(logits_of(model, images[rows].to(device)))
        return classes

    return within_memory(classify, batch_size)


def count_classes(model: Model, images: Tensor) -> int:
    return logits_of(model, images[:1].to(device_of(model, images.device))).shape[1]


def averaged(model: Model, batch_size: int) -> tuple[Model, int]:
    """What a minimum-norm attack is run on, and the batch size that takes the same memory.

    A model that is known to be random has no one boundary, but the mean of its logits has.
    """
    traits = traits_of(model)
    if traits is None or not traits.random:
        return model, batch_size
    return Averaged(model, _GRADIENT_DRAWS), math.ceil(batch_size / _GRADIENT_DRAWS)


def checked_inputs(
    model: Model, images: Tensor, labels: Tensor | None, domain: Domain, batch_size: int
) -> tuple[CheckedModel, Tensor, Tensor]:
    """The model as an ordinary classifier, and copies of the inputs that autograd accepts.

    With no labels, the model's own answers stand in.
    """
    check_counts(batch_size=batch_size)
    check_images(images, domain)
    if not len(images):
        raise InputError("There are no images to measure.")
    model = check_model(model, images)
    images = images.detach().clone(memory_format=torch.contiguous_format)
    if labels is None:
        labels = predict(averaged(model, batch_size)[0], images, batch_size).clamp(min=0)
    check_classes("labels", labels, len(images), model.traits.classes)
    return model, images, labels.to(images.device, torch.long, copy=True)


def show_warnings(texts: Iterable[str]) -> None:
    """Python says what the command says."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, stacklevel=3)
