"""Call a user's model for logits and input gradients, and leave it as it was found."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.norms import ratio, scale_rows
from sdf_at._core.outputs import as_logits, choose_scores
from sdf_at._core.traits import Model as Model, Traits

# Lifts the gradients of early layers out of float16's subnormal range.
_FLOAT16_GRADIENT_SCALE = 256.0
# Words in torch's errors from a backward pass, and what they mean for the model's author.
_BACKWARD_FAULTS = {
    "use_reentrant": "it uses reentrant checkpoints. Give `checkpoint` use_reentrant=False",
    "inplace operation": "it overwrites a tensor that the gradient needs. Replace in-place "
    "operations, such as `+=` and inplace=True, with ordinary ones",
    "is not implemented": "torch has no derivative for one of its operations. Replace that one",
    "a second time": "it keeps state between calls. Reset that state at the start of forward",
}


class Wrapper(nn.Module):
    """One of our own stand-ins for a model. It returns (B, K) logits."""

    traits: Traits | None


class CheckedModel(Wrapper):
    """What `check_model` gives. It takes a batch of any size."""

    traits: Traits

    def __init__(self, model: Model, traits: Traits) -> None:
        super().__init__()
        self.model, self.traits = model, traits
        self.training = False  # Not `eval()`, which would change the model's own mode.

    def forward(self, images: Tensor) -> Tensor:
        if isinstance(self.model, Wrapper):
            return self.model(images)
        if not len(images):
            return images.new_zeros(0, self.traits.classes)
        return self.traits.logits(self.model, images)


class Averaged(Wrapper):
    """A random model's mean logits over fresh draws, whose gradient is the mean of theirs.

    A pass is `draws` passes of the model, so count inside this wrapper. With gradients on, it
    also takes `draws` times the memory.
    """

    def __init__(self, model: Model, draws: int) -> None:
        super().__init__()
        check_counts(draws=draws)
        self.model, self.draws, self.traits = model, draws, traits_of(model)
        self.training = False

    def forward(self, images: Tensor) -> Tensor:
        return torch.stack([logits_of(self.model, images) for _ in range(self.draws)]).mean(0)

    @torch.no_grad()
    def share_right(self, images: Tensor, labels: Tensor) -> Tensor:
        """The fraction of single draws in which each image gets its label. NaN logits are wrong."""
        draws = (logits_of(self.model, images) for _ in range(self.draws))
        right = [(logits.argmax(1) == labels) & ~logits.isnan().any(1) for logits in draws]
        return torch.stack(right).float().mean(0)


@contextmanager
def frozen(model: Model | None) -> Iterator[None]:
    """Put a model in eval mode with fixed weights, outside any `inference_mode`.

    Eval mode keeps SyncBatchNorm from starting collectives. Fixed weights keep autocast from
    caching casts that have no gradient, which a later training pass would pick up.
    """
    module = model if isinstance(model, nn.Module) else nn.Identity()
    modes, trainable = modes_of(module), [p for p in module.parameters() if p.requires_grad]
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as unregistered:
        if model is not None and model is not module:
            unregistered.enter_context(eval_mode_when_called())
        for member in _members_in_plain_containers(module):
            unregistered.callback(set_modes, member, modes_of(member))
            member.eval()
        if any(map(_is_recurrent, module.modules())):
            _switch_off_cudnn(unregistered)
        try:
            with suppress(NotImplementedError):  # What torch.export made has one mode.
                module.eval()
            for parameter in trainable:
                parameter.requires_grad_(False)
            yield
        finally:
            for parameter in trainable:
                parameter.requires_grad_(True)
            if any(modes.values()):
                set_modes(module, modes)


@contextmanager
def eval_mode_when_called() -> Iterator[None]:
    """For the modules behind a function, which show themselves only by being called."""
    thread = threading.get_ident()
    with ExitStack() as restoring:

        def switch(module: nn.Module, _: object) -> None:
            if threading.get_ident() != thread:
                return
            if _is_recurrent(module):
                _switch_off_cudnn(restoring)
            if getattr(module, "training", False):
                restoring.callback(set_modes, module, modes_of(module))
                with suppress(NotImplementedError):
                    module.eval()

        with register_module_forward_pre_hook(switch):
            yield


def _is_recurrent(module: nn.Module) -> bool:
    scripted = getattr(module, "original_name", None)
    return isinstance(module, nn.RNNBase) or scripted in ("RNN", "LSTM", "GRU")


def _switch_off_cudnn(until: ExitStack) -> None:
    """It has no backward pass for a recurrent layer in eval mode."""
    until.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
    torch.backends.cudnn.enabled = False


def _members_in_plain_containers(model: nn.Module) -> list[nn.Module]:
    """As in `self.members = [one, other]`. torch does not know of those."""
    parts, found = set(model.modules()), list[nn.Module]()
    for part in parts:
        for name, held in vars(part).items():
            if isinstance(held, list | tuple | dict) and held and name != "_modules":
                values = held.values() if isinstance(held, dict) else held
                if isinstance(next(iter(values)), nn.Module):
                    found += (v for v in values if isinstance(v, nn.Module) and v not in parts)
    return found


def modes_of(model: nn.Module) -> dict[nn.Module, bool]:
    """Parents come before their children. A frozen TorchScript module has no mode."""
    return {part: part.training for part in model.modules() if hasattr(part, "training")}


def set_modes(model: nn.Module, modes: dict[nn.Module, bool]) -> None:
    """Through `train(mode)`, in which a layer such as LoRA's does more than set its flag."""
    for part, mode in modes.items():
        if part is model or getattr(part, "training", mode) != mode:
            with suppress(NotImplementedError):
                part.train(mode)
            part.training = mode


def device_of(model: Model, default: torch.device) -> torch.device:
    if not isinstance(model, nn.Module):
        return default
    return next((held.device for held in chain(model.parameters(), model.buffers())), default)


def traits_of(model: Model) -> Traits | None:
    """What the model check found. Our wrappers keep it, and so do the models of the commands."""
    found = getattr(model, "traits", None)
    return found if isinstance(found, Traits) else None


def remember(model: nn.Module, traits: Traits) -> None:
    """Have `logits_of` follow them. This is for a module of our own, never for the user's."""
    vars(model)["traits"] = traits


def logits_of(model: Model, images: Tensor) -> Tensor:
    """The model's output as (B, K) logits, K ≥ 2, in the dtype that the model gave them."""
    if isinstance(model, Wrapper):
        return model(images)
    if traits := traits_of(model):
        return traits.logits(model, images)
    return as_logits(choose_scores(model(images), len(images), ())).to(images.device)


def input_gradient(logits: Tensor, inputs: Tensor, weights: Tensor, *, keep: bool) -> Tensor:
    """∇ₓ(weights·logits) for each row, with zeros where it is missing or not finite.

    `keep` holds on to the graph for another gradient.
    """
    if not logits.requires_grad:
        return torch.zeros_like(inputs)
    is_half = logits.dtype == torch.float16
    if is_half:
        size = weights.abs().amax(1) / _FLOAT16_GRADIENT_SCALE
        weights = ratio(weights, size.unsqueeze(1))
    try:
        seed = weights.to(logits.dtype)
        (gradient,) = torch.autograd.grad(logits, inputs, seed, keep, allow_unused=True)
    except RuntimeError as error:
        for words, fault in _BACKWARD_FAULTS.items():
            if words in str(error):
                said = str(error).partition(":")[0].partition(". ")[0]
                raise InputError(f"The model gives no gradient: {fault}. ({said}.)") from error
        raise
    if gradient is None:
        return torch.zeros_like(inputs)
    return (scale_rows(gradient, size) if is_half else gradient).nan_to_num(0.0, 0.0, 0.0)
