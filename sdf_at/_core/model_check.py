"""Check a model once: find how to call it for logits and gradients, or say what to change."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at._core.graphs import ends_in_affine_layer, reaches
from sdf_at._core.model_access import CheckedModel, device_of, frozen, input_gradient, traits_of
from sdf_at._core.outputs import (
    RETURN_LOGITS,
    LastActivation,
    WrongRowsError,
    are_probabilities,
    check_one_head,
    choose_scores,
    two_or_more,
)
from sdf_at._core.random_state import RandomState
from sdf_at._core.traits import REFUSALS, Model, Traits

CHECKED_IMAGES = 4

_HALF = (torch.float16, torch.bfloat16)
_FIXED_BATCHES = (2, 1, 4, 8, 16, 32, 64, 128, 256, 10, 20, 25, 50, 100, 200)
_MOST_PADDED_VALUES = 2**24  # Larger batches are not tried, so that a refusal comes quickly.
_FLOAT32_NOISE = 1e-4  # Kernels that add in any order move logits by less than this fraction.
_FAR_OUTSIDE = 100.0  # Pixels this large drive a logit out of [0, 1], but not a probability.


class UnfitImagesError(InputError):
    """The model fails on images of this shape, however it is called."""


def check_model(model: Model, images: Tensor, classes: int | None = None) -> CheckedModel:
    """The model as an ordinary classifier, with what was found out in its `traits`.

    It makes a few passes on the first few images, and none for a model that was checked before.
    The model and the random state are left as they were. `classes`, the data's number of them,
    helps to tell the logits from other outputs.
    """
    if known := _known(model):
        return known
    with _undisturbed(model, images) as few:
        # A model may toss one coin a call, or have a generator of its own.
        checked, _ = _Check(model, few, classes).run(repeats_if_it_draws=16, repeats=4)
        if checked.traits.no_gradient is None and (cause := _missing_derivative(checked, few)):
            checked.traits = replace(checked.traits, no_gradient=cause)
    return checked


def clean_pass(model: Model, images: Tensor) -> tuple[CheckedModel, Tensor, int]:
    """Check what an attack's first pass shows, at no cost for an ordinary model. Call it `frozen`.

    Returns the checked model, the logits, and the passes beyond one an image.
    """
    if known := _known(model):
        return known, known(images), 0
    check = _Check(model, images, None)
    checked, logits = check.run(repeats_if_it_draws=2, repeats=0)
    return checked, logits, check.forwards - len(images)


def differ(one: Tensor, other: Tensor, fraction: float) -> bool:
    """Whether two sets of logits differ by more than that fraction of their size."""
    fraction = max(fraction, 4 * torch.finfo(one.dtype).eps)
    one, other = one.nan_to_num(0.0, 0.0, 0.0), other.nan_to_num(0.0, 0.0, 0.0)
    return bool((one - other).abs().max() > fraction * one.abs().max())


def takes_channels_last(model: CheckedModel, images: Tensor) -> bool:
    """Whether the model still runs with its weights in that format, as `.view` does not."""
    if any(weight.ndim == 5 for weight in model.parameters()):
        return False  # `Module.to` would try the format on these too, and fail.
    filters = [(weight, weight.data) for weight in model.parameters() if weight.ndim == 4]
    with _undisturbed(model, images) as few:
        try:
            for weight, values in filters:
                weight.data = values.to(memory_format=torch.channels_last)
            model(few)
        except REFUSALS:
            return False
        finally:
            for weight, values in filters:
                weight.data = values
    return True


def half_weights(model: nn.Module) -> list[Tensor]:
    return [one for one in (*model.parameters(), *model.buffers()) if one.dtype in _HALF]


def widen_to_float32(model: nn.Module, images: Tensor) -> list[str]:
    """Convert a model's half-precision weights, if it still runs then, and say so in a note."""
    if not (held := [(tensor, tensor.data) for tensor in half_weights(model)]):
        return []
    for tensor, values in held:
        tensor.data = values.float()
    try:
        check_model(model, images)
    except InputError:  # Its own code casts to half precision.
        for tensor, values in held:
            tensor.data = values
        return []
    return ["The model's half-precision weights were converted to float32."]


def _missing_derivative(model: CheckedModel, images: Tensor) -> str | None:
    """Another model's gradients can make up for that. Other faults of a backward pass raise."""
    point = images.flatten(1).detach().requires_grad_()
    for _ in range(1 + model.traits.keeps_state):  # Its state may hold the last graph.
        with torch.enable_grad():
            logits = model(point.view(images.shape))
        try:
            input_gradient(logits, point, torch.ones_like(logits).to(images), keep=False)
        except InputError as error:
            if "is not implemented" not in str(error.__cause__):
                raise
            return str(error)
    return None


def _known(model: Model) -> CheckedModel | None:
    if isinstance(model, CheckedModel):
        return model
    traits = traits_of(model)
    return None if traits is None else CheckedModel(model, traits)


@contextmanager
def _undisturbed(model: Model, images: Tensor) -> Iterator[Tensor]:
    """A few images on the model's device. Afterwards, random state and buffers are as before."""
    device = device_of(model, images.device)
    state = RandomState(device)
    with frozen(model):
        buffers = model.buffers() if isinstance(model, nn.Module) else ()
        saved = [(held, held.clone()) for held in buffers if not nn.parameter.is_lazy(held)]
        rows = torch.arange(CHECKED_IMAGES) % len(images)
        try:
            yield images[rows].detach().to(device).contiguous()
        finally:
            state.restore()
            for held, values in saved:
                if held.shape != values.shape or not torch.equal(held, values):
                    held.data = values


class _Check:
    """One check of one model. It counts the images that get through the model."""

    def __init__(self, model: Model, images: Tensor, classes: int | None) -> None:
        self._model, self._images = model, images
        self._modules = list(model.modules()) if isinstance(model, nn.Module) else []
        heads = [one.out_features for one in self._modules if isinstance(one, nn.Linear)]
        self._widths = tuple(filter(None, (classes, *heads[-1:])))
        self._last_output: tuple[Any, int] = None, 0
        self.forwards = 0

    def run(self, repeats_if_it_draws: int, repeats: int) -> tuple[CheckedModel, Tensor]:
        """The passes are repeated to see whether the model is random. Its draws are undone."""
        state, notes = RandomState(self._images.device), []
        traits, scores = self._first_pass()
        draws, is_binary = state.has_moved(), scores.shape[1] == 1
        check_one_head(*self._last_output, self._widths)
        if is_binary and traits.no_gradient and bool((scores == scores.round()).all()):
            raise InputError(f"The model returns class indices, not scores. {RETURN_LOGITS}")
        if not ends_in_affine_layer(scores) and _within_0_and_1(scores):
            traits = self._as_probabilities(traits, scores.detach())
        if traits.unsquashes or traits.probabilities:
            logits = traits.logits(self._counted, self._images)
            if is_binary:
                notes.append("The model's one output is a sigmoid's: the probability of class 1.")
        else:
            logits = two_or_more(scores.detach())

        count = repeats_if_it_draws if draws else repeats
        again = (traits.logits(self._counted, self._images) for _ in range(count))
        if any(differ(logits, other, _FLOAT32_NOISE) for other in again):
            traits = replace(traits, random=True, keeps_state=not draws)
            cause = "is random" if draws else "keeps state or a generator of its own"
            notes.append(
                f"The model {cause}: it gives the same image other logits each time, so an "
                "example that fools it once may not fool it again."
            )
        state.restore()
        if traits.dtype is not None:
            name = str(traits.dtype).removeprefix("torch.")
            notes.append(f"The model works in {name}, so images are cast to it.")
        traits = replace(traits, classes=logits.shape[1], remarks=tuple(notes))
        return CheckedModel(self._model, traits), logits

    def _counted(self, images: Tensor) -> Any:
        output = self._model(images)
        self.forwards += len(images)
        self._last_output = output, len(images)
        return output

    def _ways_to_call(self) -> Iterator[Traits]:
        plain = Traits(widths=self._widths, batch=len(self._images))
        yield plain
        yield replace(plain, detaches=True)
        for dtype in (torch.float32, *_HALF, torch.float64):
            yield replace(plain, dtype=dtype)
        for size in _FIXED_BATCHES:
            if size * self._images[0].numel() <= _MOST_PADDED_VALUES:
                yield replace(plain, batch=size, only_batch=True)

    def _first_pass(self) -> tuple[Traits, Tensor]:
        """The first way of calling the model that works, and the scores with their graph."""
        point, errors = self._images.detach().requires_grad_(), list[Exception]()
        for traits in self._ways_to_call():
            try:
                with torch.enable_grad():
                    given = point.clone()
                    untouched = given.grad_fn
                    scores = traits.scores(self._counted, given)
            except REFUSALS as error:
                is_final = isinstance(error, InputError | torch.OutOfMemoryError)
                if is_final and not isinstance(error, WrongRowsError):
                    raise
                errors.append(error.with_traceback(None))  # It would keep the activations alive.
                continue
            copies = given.grad_fn is not untouched or not torch.equal(given, point)
            traits = replace(traits, copies=copies)
            return traits if reaches(scores, point) else self._without_gradient(traits), scores
        # The first error says most, but for those that another dtype got past.
        raise self._refusal(min(errors, key=lambda error: "type" in str(error)))

    def _refusal(self, error: Exception) -> InputError:
        if isinstance(error, InputError):
            return error
        # TorchScript puts its own traceback first, and the cause last.
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = lines[-1] if "TorchScript" in lines[0] else lines[0]
        if "does not require grad" in cause:
            return InputError(
                "The model takes a gradient in its forward pass, as one does that adapts its own "
                "weights at test time. Only a model with fixed weights can be attacked."
            )
        shape = tuple(self._images.shape[1:])
        return UnfitImagesError(
            f"The model cannot take images of shape {shape}: {cause.rstrip('.')}."
        )

    def _without_gradient(self, traits: Traits) -> Traits:
        if any(".quantized" in type(one).__module__ for one in self._modules):
            cause = "The model is quantised, so it has no gradient: use its float original."
            return replace(traits, no_gradient=cause, detaches=True)
        cause = (
            "No gradient reaches the images: take no_grad, inference_mode, detach, NumPy and "
            "quantisation out of the model's forward pass."
        )
        return replace(traits, no_gradient=cause)

    def _as_probabilities(self, traits: Traits, scores: Tensor) -> Traits:
        """Scores in [0, 1] may be probabilities, or logits that happen to be small."""
        with LastActivation() as activation:
            traits.scores(self._counted, self._images)
        if activation.gave(choose_scores(*self._last_output, self._widths)):
            return replace(traits, unsquashes=True)
        if scores.shape[1] > 1 and not bool(are_probabilities(scores).all()):
            return traits
        noise = torch.randn(self._images.shape, generator=torch.Generator().manual_seed(0))
        with suppress(*REFUSALS):  # The model may refuse such pixels.
            for pixels in (noise, -noise, noise.abs(), -noise.abs()):
                far = _FAR_OUTSIDE * pixels.to(self._images)
                if not _within_0_and_1(traits.scores(self._counted, far).nan_to_num(0.0)):
                    return traits
        return replace(traits, probabilities=True)


def _within_0_and_1(scores: Tensor) -> bool:
    return bool(((scores >= 0) & (scores <= 1)).all())
