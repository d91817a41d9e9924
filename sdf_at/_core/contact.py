"""The check on first contact: find out how a model behaves, and adapt to it or say what to change.

`clean_pass` learns all that one forward pass can show. An attack needs that pass anyway, so an
ordinary model costs it nothing. `first_contact` goes on to what takes passes of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from sdf_at._core.adapted import REFUSALS, Adapted
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, behaviour_of, device_of, frozen, input_gradient
from sdf_at._core.probing import Prober
from sdf_at._core.random_state import RandomState

_IMAGES = 4  # How many the check's own passes are made on.
# How often a pass is repeated to see whether the model is random: if it was seen to draw from a
# global generator, and if not. It may toss one coin a call, or have a generator of its own.
_FEW_REPEATS, _MANY_REPEATS = (2, 0), (16, 4)


def clean_pass(model: Model, images: Tensor) -> tuple[Adapted, Tensor, int]:
    """The model adapted, a batch's logits, and the passes beyond one an image. Call it `frozen`."""
    if known := _already_probed(model):
        return known, known(images), 0
    state, prober = RandomState(images.device), Prober(model, images, None)
    try:
        return *prober.probe(state, _FEW_REPEATS), prober.forwards - len(images)
    finally:
        state.restore()


def first_contact(model: Model, images: Tensor, classes: int | None = None) -> Adapted:
    """The model as an ordinary classifier, with what was found out in its `behaviour`.

    It makes a few passes on the first few images, and none for a model that was probed before.
    The model and the random state are left as they were. `classes`, the data's number of them,
    helps to tell the logits from other outputs.
    """
    if known := _already_probed(model):
        return known
    with _undisturbed(model, images) as (few, state):
        adapted, _ = Prober(model, few, classes).probe(state, _MANY_REPEATS)
        for count in (_IMAGES - 1, 1):  # Other batch sizes, which `adapted` learns to avoid.
            adapted(few[:count])
        if adapted.behaviour.no_gradient is None:
            point = few.flatten(1).detach().requires_grad_()
            for _ in range(1 + adapted.behaviour.keeps_state):  # Its state may hold the last graph.
                with torch.enable_grad():
                    logits = adapted(point.view(few.shape))
                input_gradient(logits, point, torch.ones_like(logits).to(few), keep=False)
    return adapted


def takes_channels_last(model: Adapted, images: Tensor) -> bool:
    """Whether the model still runs with its weights in that format, as `.view` does not."""
    filters = [(weight, weight.data) for weight in model.parameters() if weight.ndim == 4]
    if any(weight.ndim == 5 for weight in model.parameters()):
        return False  # `Module.to` would try the format on these too, and fail.
    with _undisturbed(model, images) as (few, _):
        try:
            for weight, values in filters:
                weight.data = values.to(memory_format=torch.channels_last)
            model.behaviour.calling.logits(model.model, few)
        except REFUSALS:
            return False
        finally:
            for weight, values in filters:
                weight.data = values
    return True


def widen_to_float32(model: nn.Module, images: Tensor) -> list[str]:
    """Convert a model's half-precision weights, if it still runs then, and say so in a note."""
    held = [(one, one.data) for one in (*model.parameters(), *model.buffers()) if _is_half(one)]
    if not held:
        return []
    for tensor, values in held:
        tensor.data = values.float()
    try:
        first_contact(model, images)
    except InputError:  # Its own code casts to half precision.
        for tensor, values in held:
            tensor.data = values
        return []
    name = str(held[0][1].dtype).removeprefix("torch.")
    return [f"The model's {name} weights were converted to float32."]


def has_half_weights(model: nn.Module) -> bool:
    return any(map(_is_half, (*model.parameters(), *model.buffers())))


def _is_half(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float16, torch.bfloat16)


def _already_probed(model: Model) -> Adapted | None:
    if isinstance(model, Adapted):
        return model
    known = behaviour_of(model)
    return None if known is None else Adapted(model, known)


@contextmanager
def _undisturbed(model: Model, images: Tensor) -> Iterator[tuple[Tensor, RandomState]]:
    """A few images on the model's device. Afterwards, random state and buffers are as before."""
    device = device_of(model, images.device)
    state = RandomState(device)
    with frozen(model):
        buffers = model.buffers() if isinstance(model, nn.Module) else ()
        saved = [(held, held.clone()) for held in buffers if not nn.parameter.is_lazy(held)]
        rows = torch.arange(_IMAGES) % len(images)
        try:
            yield images[rows].detach().to(device).contiguous(), state
        finally:
            state.restore()
            for held, values in saved:
                if held.shape != values.shape or not torch.equal(held, values):
                    held.data = values
